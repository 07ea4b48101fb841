"""What a user does next with a regression: predictions, effects, residuals and their figures."""
