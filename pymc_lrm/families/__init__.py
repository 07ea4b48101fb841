"""`Family`, what only some families can do, and one file for each model."""
