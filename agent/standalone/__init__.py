"""A node inside a user's own program: the plan that it needs, and how it is built from that."""
