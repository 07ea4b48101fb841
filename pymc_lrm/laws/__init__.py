"""The laws of independent counts with linear predictors, and their likelihood."""
