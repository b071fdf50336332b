"""The production rules: what is known and the time go in, and a recipe comes out.

Each product is a function of the inputs that have arrived. The planner writes that function's
arguments down as a recipe, and a product is due whenever its recipe changes.
"""
