"""A file to a delivery. `steps.py` has the order: recognise, decode, screen, resample, survey."""
