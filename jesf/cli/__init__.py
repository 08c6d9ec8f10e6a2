"""Private: the `jesf` command."""
