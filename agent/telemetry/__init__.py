"""What an agent notes and measures for the coordinator. None of it can affect a run."""
