"""Arrays, ranks and numba: the numerical pieces that the kernels share."""
