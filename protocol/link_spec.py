"""What agents are told of the scenario's `[link]`."""

from msgspec import Struct

from .serialization import Count


class Faults(Struct, frozen=True):
    """Made up, on each directed link."""

    loss: float = 0.0
    burst: float = 1.0
    delay: float = 0.0
    jitter: float = 0.0
    seed: Count = 0

    def __bool__(self) -> bool:
        return bool(self.loss or self.delay or self.jitter)


class LinkSpec(Struct, frozen=True):
    medium: str = "zeromq"
    rate: float | None = None
    guard: float = 0.0
    faults: Faults = Faults()
    round_seconds: float = 0.0
    """How long one round's packets occupy the channel, by formula; 0 if the rate is not known."""
    slack: float = 0.0
    """How many seconds longer handshakes may take, because the rate is low."""
