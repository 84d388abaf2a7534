"""The engines, which run the agents either as separate processes or all within this process."""
