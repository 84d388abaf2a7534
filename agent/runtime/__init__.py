"""An agent's process: its main loop, and its connection to the coordinator."""
