"""Users' code: loaded, checked, and adapted once to what the built-in costs, ranges and methods are."""
