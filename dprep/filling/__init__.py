"""Filling a long gap in the orbit by orbit determination. docs/filling.md has the method.

`fill.py` is the way in. It uses `forces.py`, `trajectory.py`, `wander.py` and `burns.py`.
"""
