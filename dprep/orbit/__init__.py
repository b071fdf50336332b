"""Frames, nodes, elements and orbit numbers (paper 1.3.4)."""
