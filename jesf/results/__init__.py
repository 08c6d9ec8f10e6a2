"""Private: the fit, with its tables, summary and predictions."""
