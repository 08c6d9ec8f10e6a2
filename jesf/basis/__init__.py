"""Private: knots, the kernel's range and the Basis record."""
