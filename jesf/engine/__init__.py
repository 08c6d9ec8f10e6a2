"""Private: the loop that fits every model, and the resulting estimates and posterior."""
