"""Private: what the rows and the posterior say of a fit's own uncertainty."""
