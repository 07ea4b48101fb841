"""The ways to set β, which gives the posterior its width."""
