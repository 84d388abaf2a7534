"""The run folder: its logs and checkpoint, their totals, and a reader for each format version."""
