"""Holds the integrator, the local minimizers, and the estimates of a cost's curvature and noise."""
