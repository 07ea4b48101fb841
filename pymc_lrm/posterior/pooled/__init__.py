"""Coefficients that are pooled by a few shared scales, as group effects are, under any precision."""
