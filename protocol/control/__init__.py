"""What agents and the coordinator tell each other: the messages, the records inside them, and the token."""
