"""The network: generated, or read from a file or a Python object."""
