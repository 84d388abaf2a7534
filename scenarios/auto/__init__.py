"""Chooses a value for each "auto" key from the agents' set-up reports, never from the optimum or a trial run."""
