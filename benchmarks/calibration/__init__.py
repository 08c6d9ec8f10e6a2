"""Error rates and coverage, by simulation."""
