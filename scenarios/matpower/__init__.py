"""MATPOWER case files, which serve as a table of generators and as their graph."""
