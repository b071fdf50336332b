"""The station's commands. They join `dprep` through the `dprep.commands` entry points."""
