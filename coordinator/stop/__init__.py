"""When a run ends, and what is said of it."""
