"""Draws from the exact posterior, with the closed form as proposal or preconditioner."""
