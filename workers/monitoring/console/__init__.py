"""The operator's console: read-only, rendered on the server, with nothing from the internet."""
