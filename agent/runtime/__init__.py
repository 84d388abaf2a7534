"""An agent's process: its loop, and its talk with the coordinator."""
