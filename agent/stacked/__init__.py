"""Steps all agents together in one process, as the rows of arrays. Results are bit-identical to those of nodes."""
