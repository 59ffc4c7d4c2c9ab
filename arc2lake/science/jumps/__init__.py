"""Jump correction: section 2 of the paper, with an autoregressive noise model for the classification."""
