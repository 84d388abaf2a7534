"""Loads users' code, and wraps it in the interfaces of the built-in costs, regularizers, ranges and methods."""
