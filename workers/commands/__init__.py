"""The station's commands. `dprep/commands/__init__.py` lists them."""
