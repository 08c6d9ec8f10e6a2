"""Step 2: columns of any library's table or array, as pandas frames and numeric matrices."""
