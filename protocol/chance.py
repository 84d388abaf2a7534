"""Random numbers that follow from a name and a count alone. No generator's state need be shared or saved."""

from hashlib import blake2b


def uniform(name: str, count: int) -> float:
    """From 0 up to 1, and the same on any machine."""
    return (int.from_bytes(blake2b(f"{name} {count}".encode(), digest_size=8).digest()) >> 11) / 2**53
