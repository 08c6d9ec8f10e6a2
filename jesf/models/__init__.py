"""Private: the models, from their arguments to a Fit."""
