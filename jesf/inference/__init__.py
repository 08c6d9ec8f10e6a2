"""Private: tests, standard errors, residual checks, draws, refits and latent factors."""
