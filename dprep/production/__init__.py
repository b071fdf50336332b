"""Running a recipe, and `dprep process`."""
