"""Draws of what stands about a latent field, on plain arrays."""
