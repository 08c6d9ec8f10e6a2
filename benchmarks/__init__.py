"""Speed, the paper's experiments, and comparisons. Run from the root of a clone."""
