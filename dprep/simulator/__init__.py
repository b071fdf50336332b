"""A spacecraft's flight, and its data in the raw formats, for demonstrations and tests."""
