"""Step methods, chains and labelled results."""
