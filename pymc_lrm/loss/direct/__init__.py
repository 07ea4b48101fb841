"""Direct ratios: the expansion of the pseudo-likelihood."""
