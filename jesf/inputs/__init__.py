"""Private: what users hand over, turned into checked arrays and labels."""
