"""How frames become packets, and arrive over media that may lose, repeat or reorder them."""
