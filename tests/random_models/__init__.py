"""Small random PyMC models, and checks of the rewriter against each one's own log-density."""
