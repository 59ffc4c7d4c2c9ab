"""Simulated Kepler quarters, K2 campaigns and TESS sectors, with known truth."""
