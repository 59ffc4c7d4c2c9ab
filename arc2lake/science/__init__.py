"""The ARC2 method (Aigrain et al. 2017): arrays in, arrays out."""
