"""Decides whether two sets of inputs are the same, and whether a run folder's scenario has been edited."""
