"""The test of counts and presences by sums over pairs of rows. `core.pairs` has its algebra."""
