"""Step 4: each argument of a model, checked for its role: covariates, sites, groups, weights."""
