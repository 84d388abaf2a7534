"""The control plane's messages: msgpack maps with a `kind`, an `epoch`, and the fields listed here.

    agent                                  coordinator
    hello        ───────────────────────▶
                 ◀───────────────────────  assign, or refuse       ┐
    columns      ───────────────────────▶                          │ set-up, once for each process
                 ◀───────────────────────  standardize             │
    curvature    ───────────────────────▶                          ┘
                 ◀───────────────────────  plan                    ┐
    planned      ───────────────────────▶                          │
                 ◀───────────────────────  bind, connect           │ once in each epoch
    bound, linked ──────────────────────▶                          │
                 ◀───────────────────────  go                      ┘
                 ◀───────────────────────  grant                   ┐ once in each window
    window       ───────────────────────▶                          ┘
                 ◀───────────────────────  probe                   ┐ to confirm that the run has converged
    probed       ───────────────────────▶                          ┘
                 ◀───────────────────────  halt, cut               to end in the middle of a window
                 ◀───────────────────────  save, exit

A `knock` asks, before any agent starts, whether a token is good and how to read private data. A `pulse` says
that an agent's loop is alive, and whom it waits for. A `ping` finds out whether a connection still stands.
"""

from types import NoneType
from typing import Any, TypeAlias

import numpy as np

from .errors import PeerError
from .serial import dumps, loads

PROTOCOL_VERSION = 2
MAX_MESSAGE_BYTES = 2**30
MAX_GREETING_BYTES = 2**16
"""The limit for a peer that has not yet shown the token."""
_INT64 = range(-(2**63), 2**63)

Control: TypeAlias = dict[str, Any]
_Fields: TypeAlias = dict[str, type | tuple[type, ...]]
_Array = np.ndarray

FROM_AGENT: dict[str, _Fields] = {
    "knock": {"version": int, "proof": bytes},
    "hello": {
        "version": int,
        "proof": bytes,
        "instance": bytes,
        "agent": (int, NoneType),
        "pid": int,
        "host": str,
        "platform": str,
        "reached": str,
        "advertise": (str, NoneType),
        "plugins": list,
        "private": (str, NoneType),
    },
    "columns": {"columns": list, "indexed": bool, "labels": list, "rows": int, "mean": _Array, "m2": _Array},
    "curvature": {
        "start": _Array,
        "gradient": _Array,
        "smoothness": float,
        "convexity": float,
        "hessian": (_Array, NoneType),
        "flat": bool,
        "noise": float,
    },
    "planned": {},
    "bound": {"port": int},
    "linked": {},
    "window": {
        "log": dict,
        "samples": _Array,
        "lost": (int, NoneType),
        "diverged": (int, NoneType),
        "state": (bytes, NoneType),
    },
    "probed": {
        **dict.fromkeys(("x", "gradient", "sensitivity", "zeroed", "zeroed_gradient"), _Array),
        "hessian": (_Array, NoneType),
        "is_exact": bool,
        "noise": float,
        "smoothness": float,
    },
    "halted": {"round": int},
    "saved": {"state": bytes, "outputs": dict},
    "pulse": {"round": int, "waiting": (int, NoneType)},
    "error": {"text": str, "bad_input": bool},
}

FROM_COORDINATOR: dict[str, _Fields] = {
    "welcome": {"agents": int, "degree": int, "problem": dict, "plugins": dict},
    "refuse": {"text": str, "stale_token": bool},
    "assign": {"agent": int, "agents": int, "problem": dict, "rows": (dict, NoneType)},
    "standardize": {"features": (dict, NoneType), "positions": list},
    "plan": {"plan": dict, "weights": dict, "mixing": dict, "turns": dict, "state": (bytes, NoneType)},
    "bind": {"exposed": bool, "encrypted": bool, "slack": float, "ports": list},
    "connect": {"endpoints": dict, "timeout": float},
    "go": {"period": (float, NoneType), "delay": float, "origin": (float, NoneType), "elapsed": float},
    "grant": {"until": int, "checkpoint": bool},
    "probe": {"negligible": float},
    "halt": {},
    "cut": {"round": int, "start": int},
    "save": {},
    "ping": {},
    "exit": {"code": int, "text": str},
}

_ITEMS: dict[str, type] = {"plugins": str, "columns": str, "labels": str, "outputs": float}


class VersionMismatch(PeerError):
    """The peer speaks another version. `version` and `refuse` are the only parts that never change."""


def encode(message: Control, epoch: int = 0) -> bytes:
    return dumps({**message, "epoch": epoch})


def decode(data: bytes, expected: dict[str, _Fields]) -> Control:
    """A message of one of the expected kinds, with every field of the right type; or PeerError."""
    message = loads(data)
    if not isinstance(message, dict) or not isinstance(message.get("kind"), str):
        raise PeerError("not a control message")
    version = message.get("version", PROTOCOL_VERSION)
    if type(version) is int and version in _INT64 and version != PROTOCOL_VERSION:
        raise VersionMismatch(
            f"The agent speaks protocol version {version} and the coordinator version {PROTOCOL_VERSION}. "
            "Install the same release of qdpd on both."
        )
    if message["kind"] not in expected:
        raise PeerError("unknown kind of message")
    fields = expected[message["kind"]]
    check_fields(message, {"epoch": int, **fields})
    for name, item_type in _ITEMS.items():
        if name in fields:
            items = message[name].values() if isinstance(message[name], dict) else message[name]
            if not all(isinstance(item, item_type) for item in items):
                raise PeerError(f"the field {name!r} holds an item of the wrong type")
    return message


def check_fields(message: dict[str, Any], fields: _Fields) -> None:
    for name, types in fields.items():
        if name not in message or not isinstance(message[name], types):
            raise PeerError(f"the field {name!r} is missing or of the wrong type")
        if isinstance(message[name], int) and message[name] not in _INT64:
            raise PeerError(f"the field {name!r} is out of range")
