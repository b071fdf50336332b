"""The checks and the repair. `dprep/pge/checks.py` runs them, and shows their order."""
