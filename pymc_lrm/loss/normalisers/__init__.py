"""log Z of a latent field, simulated wherever its chain goes."""
