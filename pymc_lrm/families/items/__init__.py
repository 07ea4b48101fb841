"""Independent rows of items, with a built-in density or the user's own."""
