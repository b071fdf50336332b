"""Our own check of every record against a law of motion. `excursions.py` has the principle."""
