"""A run folder's append-only logs: their records, the bodies of those, and the reader of the wire log."""
