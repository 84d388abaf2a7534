"""All agents in one process, stepped together as the rows of arrays. Every result is that of the nodes, to the bit."""
