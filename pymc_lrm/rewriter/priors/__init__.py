"""What the rewriter knows of each prior."""
