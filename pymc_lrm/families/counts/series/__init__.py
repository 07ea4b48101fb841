"""An autoregressive series of counts: the family, and its loss and term under a random feedback."""
