"""Private: files as people save them."""
