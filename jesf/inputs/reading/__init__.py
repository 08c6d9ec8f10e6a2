"""Step 5: all arguments together, less their missing rows, as `Rows` and `Labels`."""
