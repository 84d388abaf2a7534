"""The built-in values of `link.medium`."""

from .base import Link
from .serial.link import SerialLink
from .udp import UdpLink
from .zeromq.link import ZeroMQLink

MEDIA: dict[str, type[Link]] = {
    "zeromq": ZeroMQLink,
    "udp": UdpLink,
    "serial": SerialLink,
}
