"""The kinds of site, the patterns made of them, and Conway-Maxwell-Poisson sums and draws."""
