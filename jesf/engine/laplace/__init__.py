"""The fit of a family that is not linear: launching its rounds, and choosing between fits."""
