"""The checks of NASA's paper (its section 1.2.1), each on whole arrays of records."""
