"""The join token, which holds the coordinator's address and the secret from which a run's keys are derived."""

import base64
import hmac
import ipaddress
import zlib
from dataclasses import dataclass, field
from typing import Self

from ..errors import InputError, PeerError
from ..serialization import dumps, loads
from .messages import ControlTiming

_PREFIX = "qdpd_"


def derive_key(secret: bytes, purpose: str) -> bytes:
    """Derives a 32-byte key from the secret. The key for one purpose reveals nothing about the key for another."""
    return hmac.digest(secret, purpose.encode(), "sha256")


@dataclass(frozen=True)
class Token:
    hosts: tuple[str, ...]
    port: int
    secret: bytes = field(repr=False)
    server_key: bytes | None = field(repr=False)
    """The coordinator's public CURVE key. None on loopback, where nothing is encrypted."""
    timing: ControlTiming = field(default_factory=ControlTiming)
    """The token carries the timeouts, because even the first handshake may cross a slow link."""

    def derive(self, purpose: str) -> bytes:
        return derive_key(self.secret, purpose)

    def text(self) -> str:
        body = dumps([self.hosts, self.port, self.secret, self.server_key, *filter(None, self.timing)])
        checked = body + zlib.crc32(body).to_bytes(4)
        return _PREFIX + base64.b32encode(checked).decode().rstrip("=").lower()

    @classmethod
    def parse(cls, text: str) -> Self:
        letters = "".join(text.split()).removeprefix(_PREFIX).upper()
        try:
            checked = base64.b32decode(letters + "=" * (-len(letters) % 8))
            if zlib.crc32(checked[:-4]).to_bytes(4) != checked[-4:]:
                raise ValueError("checksum")
            hosts, port, secret, server_key, *rate = loads(checked[:-4])
            if not (hosts and port in range(65536) and isinstance(secret, bytes) and all(bits > 0 for bits in rate)):
                raise ValueError("fields")
            addresses = tuple(str(ipaddress.IPv4Address(host)) for host in hosts)
            return cls(addresses, port, secret, server_key, ControlTiming(*rate))
        except (ValueError, TypeError, PeerError):
            raise InputError(
                f"That is not a whole join token. Copy the word that starts with {_PREFIX!r} "
                "from the output of `qdpd coordinator`."
            ) from None
