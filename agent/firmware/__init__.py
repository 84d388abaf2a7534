"""The node in C, for microcontrollers. Its source is in c/, and export.py writes the constants of a plan for it."""
