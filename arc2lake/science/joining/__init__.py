"""One fit across all of a star's spans, which keeps what is slower than any of them."""
