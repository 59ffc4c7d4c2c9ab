"""Simulated Kepler quarters, with known truth."""
