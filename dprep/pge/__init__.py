"""The three PGEs: records and parameters in, products out, and no I/O."""
