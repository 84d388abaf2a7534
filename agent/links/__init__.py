"""The media that `link.medium` can name. A new one is a subclass of `Medium` or `Bus`, and a line in this table."""

from typing import Any

from .medium import Medium
from .serial import Serial
from .udp import Udp
from .zeromq import ZeroMQ

MEDIA: dict[str, Medium[Any]] = {
    "zeromq": ZeroMQ(),
    "udp": Udp(),
    "serial": Serial(),
}
