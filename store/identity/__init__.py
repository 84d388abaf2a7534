"""Whether two sets of inputs are the same, and whether a folder's scenario is still the one that was run."""
