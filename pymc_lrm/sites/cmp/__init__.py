"""The numerics of the Conway-Maxwell-Poisson distribution."""
