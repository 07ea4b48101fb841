"""Counts with covariates: the family on matrices, and the expansion that it shares with formulas."""
