"""The built-in values of `link.medium`."""

from .base import Link
from .zeromq.link import ZeroMQLink

MEDIA: dict[str, type[Link]] = {
    "zeromq": ZeroMQLink,
}
