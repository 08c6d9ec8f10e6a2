"""Private: reading tables from untidy files, whatever their encoding, layout and number format."""
