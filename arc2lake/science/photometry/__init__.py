"""A light curve from a star's pixels."""
