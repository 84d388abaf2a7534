"""The coordinator's socket: who is admitted, and who is still alive."""
