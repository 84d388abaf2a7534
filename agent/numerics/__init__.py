"""Integration, Newton's method, and what gradients tell of a cost's curvature and noise."""
