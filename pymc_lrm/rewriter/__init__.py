"""Prove that η is affine in a model's variables, and plan how each is sampled."""
