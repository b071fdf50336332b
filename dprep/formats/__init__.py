"""Bytes to arrays and back, with no value changed. `docs/formats.md` has each layout."""
