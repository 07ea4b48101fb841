"""Conway-Maxwell-Poisson counts: alone, with covariates, in rows and in series."""
