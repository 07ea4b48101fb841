"""Independent counts whose distribution follows from linear predictors, through links."""
