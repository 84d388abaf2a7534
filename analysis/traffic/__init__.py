"""What a run sent: in all, over time, and up to an accuracy."""
