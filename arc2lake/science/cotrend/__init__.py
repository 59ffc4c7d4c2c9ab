"""Section 3 of the paper: basis vectors, and the fits of them."""
