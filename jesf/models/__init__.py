"""Private: the models, each a short path from inputs to a fit."""
