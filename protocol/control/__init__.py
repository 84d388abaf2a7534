"""The control plane's messages between agents and the coordinator, the records inside them, and the join token."""
