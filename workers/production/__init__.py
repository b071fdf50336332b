"""A PGE run under a lease, from its recipe to the archive."""
