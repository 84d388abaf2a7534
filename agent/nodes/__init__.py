"""The kinds of node. What they share, and what drivers call, is in ../node.py."""
