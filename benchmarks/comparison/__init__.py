"""jesf beside other methods."""
