"""Chains over a latent field and the variables about it."""
