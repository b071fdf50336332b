"""From deliveries to an archive: the rules and steps that `process` and the station share.

Each product is a function of the inputs that have arrived. The planner writes that function's
arguments down as a recipe, and a product is due whenever its recipe changes.
"""
