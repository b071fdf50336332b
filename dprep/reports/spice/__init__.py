"""A timeline as a set of SPICE kernels."""
