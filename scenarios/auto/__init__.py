"""Gives every "auto" key a number, from what agents report at set-up and never from the optimum or a trial run."""
