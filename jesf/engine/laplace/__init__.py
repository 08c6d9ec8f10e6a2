"""The fit of a non-Gaussian family: launching its rounds, and choosing between fits."""
