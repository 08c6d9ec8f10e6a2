"""Private: from a user's arguments to checked arrays and their labels.

A table passes through five packages in turn: `containers`, `tables`, `formulas`, `roles` and
`reading`. `rows.py` has the records that go in and come out.
"""
