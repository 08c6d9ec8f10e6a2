"""The fit of a family that is not linear: the maximum of its Laplace approximation.

`rounds.one_round` is the whole method. It takes its sums over rows from a `Supplier`, so the same
step serves rows that stay on a device and rows that are read again for each sum.
"""
