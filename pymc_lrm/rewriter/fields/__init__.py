"""The proof that a latent field's sites can be drawn one by one, and what about it is conjugate."""
