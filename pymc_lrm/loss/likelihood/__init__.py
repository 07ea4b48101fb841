"""The second-order expansion of the whole likelihood, summed or simulated."""
