"""Decides when a run ends, and writes its status, its message and any advice."""
