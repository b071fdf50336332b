"""Bytes to arrays and back, one file a format. `docs/formats.md` says how sure each layout is."""
