"""Private: saved fits and bases."""
