"""The link over ZeroMQ PUB/SUB and TCP. The control plane shares its socket options."""
