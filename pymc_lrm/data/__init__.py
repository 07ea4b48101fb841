"""Checking and labelling input; tables of distinct rows; work in chunks."""
