"""Section 4.1 of the paper: known signals, and what the correction does to them."""
