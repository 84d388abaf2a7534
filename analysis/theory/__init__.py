"""Predictions for a scenario: the linearized convergence rate, and the paper's theorems."""
