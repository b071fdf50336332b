"""Taking a file in, running a recipe, and `dprep process`. The station uses the first two."""
