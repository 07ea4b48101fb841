"""The standard Bayes posterior of a model, and when to give it unasked."""
