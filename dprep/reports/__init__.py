"""Plots and exports of products."""
