"""``lrm.regression``: from a formula and a data frame to a PyMC model."""
