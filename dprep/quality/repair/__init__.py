"""Rebuilding bad and missing ephemeris records, and smoothing positions."""
