"""A run folder's append-only logs: the record format, the records' bodies, and the wire log's reader."""
