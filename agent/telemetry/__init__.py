"""What an agent records and measures for the coordinator. None of it can affect a run."""
