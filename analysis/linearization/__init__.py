"""The costs and the round map near the optimum."""
