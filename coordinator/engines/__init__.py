"""Where the agents run: as processes, or all in this one."""
