"""What needs no lake: one light curve from arrays, and the work of `keplerjc` and `keplersc`."""
