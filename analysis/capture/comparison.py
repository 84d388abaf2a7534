"""Compares a run's ledger with a packet capture, link by link. docs/lan.md explains the figures."""

from array import array
from collections import defaultdict, deque
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any
from zlib import crc32

from dpkt import tcp

from ...protocol.errors import InputError
from ..saved import SavedRun
from .datagrams import compare_datagrams
from .packets import INCOMPLETE, End, segments
from .streams import Connection, FrameCheck

WIRE_TOLERANCE = 0.02
_LAST_ACK_BYTES = 2 * 66
"""This allows for the ACKs that were still to come when the ledger took its last count."""
_RAN_TO_THE_END = ("converged", "inaccurate", "round-limit", "saturated", "diverged")


@dataclass
class _Watched:
    arc: tuple[int, int]
    counted: dict[str, Any]
    """The ledger's entry for this connection."""
    captured: Connection
    frames: FrameCheck | None
    seen: bool = False
    follows_unseen: bool = False
    """It took over from a connection that the capture lacks, so which frame comes first is not known."""


def compare(run: SavedRun, ledger: dict[str, Any], path: Path) -> dict[str, Any]:
    """Compares the two. Connections that the capture does not show at all are left out of both sides."""
    if ledger["medium"] == "udp":
        return compare_datagrams(run, path)
    watched = _watch(run, ledger)
    if not watched:
        raise InputError(
            f"{run.path} has no kernel counts to compare with a capture. Run it with --engine processes, on Linux."
        )
    _follow(watched, path)
    for before, watch in pairwise(watched):
        watch.follows_unseen = watch.frames is before.frames and not before.seen
    by_arc = defaultdict(list)
    for watch in watched:
        if watch.seen:
            by_arc[watch.arc].append(watch)
    if not by_arc:
        host, port = _ends(watched[0])[0]
        raise InputError(
            f"{path} holds none of this run's links, such as the one from {host}:{port}. "
            "Capture during the run, on an interface that they cross, with a snap length of 96 or more."
        )
    links = [_link(run, arc, connections) for arc, connections in by_arc.items()]
    problems = [f"Link {link['from']}:{link['to']}: {link['problem']}." for link in links if link["problem"]]
    totals = {
        key: {side: sum(link[key][side] for link in links) for side in ("ledger", "capture")}
        for key in ("tcp_payload_bytes", "wire_bytes")
    }
    sums = ("frames_equal", "retransmitted_bytes", "later_bytes", "repeated_packets")
    return {
        "ok": not problems,
        "problem": problems[0] if problems else None,
        "links_seen": len(links),
        "links_in_run": len(ledger["links"]),
        **totals,
        **{key: sum(link[key] or 0 for link in links) for key in sums},
        "links": links,
    }


def _watch(run: SavedRun, ledger: dict[str, Any]) -> list[_Watched]:
    logged: defaultdict[int, array[int]] = defaultdict(lambda: array("I"))
    with run.reading():
        epochs = {epoch.epoch: epoch for epoch in run.wire.epochs()}
        bare = {
            number: epoch
            for number, epoch in epochs.items()
            if not (epoch.encrypted or epoch.overhead or epoch.is_addressed)
        }
        if bare:
            for window in run.wire.windows():
                for agent in range(1, run.header.plan.agents + 1):
                    logged[agent].extend(map(crc32, window.frames(agent)))
    if other := {epoch.transport for epoch in epochs.values() if epoch.links} - {"tcp"}:
        raise InputError(f"{run.path} ran over {other.pop()}, which no packet capture shows. Leave out --pcap.")
    status = run.summary.status
    whole = status in _RAN_TO_THE_END or (status == "time-limit" and not run.summary.realtime)
    # With injected loss, retransmissions may follow the last count.
    whole = whole and not any(epoch.overhead for epoch in epochs.values())
    watched = []
    for link in ledger["links"]:
        checks = {
            number: FrameCheck(logged[link["from"]], run.header.plan.layout.frames_before(epoch.round))
            for number, epoch in bare.items()
        }
        for counted in link["connections"]:
            if "to_port" in counted:
                frames = checks.get(counted["epoch"])
                last = whole and counted is link["connections"][-1] and counted["epoch"] == max(epochs)
                captured = Connection(counted["tcp_payload_bytes"], not last, frames)
                watched.append(_Watched((link["from"], link["to"]), counted, captured, frames))
    return watched


def _ends(watch: _Watched) -> tuple[End, End]:
    counted = watch.counted
    return (counted["from_host"], counted["from_port"]), (counted["to_host"], counted["to_port"])


def _follow(watched: list[_Watched], path: Path) -> None:
    queues: dict[tuple[End, End], deque[_Watched]] = {}
    for watch in watched:
        queues.setdefault(_ends(watch), deque()).append(watch)
    for segment in segments(path):
        down = queues.get((segment.source, segment.destination))
        if not (queue := down or queues.get((segment.destination, segment.source))):
            continue
        # A SYN with a new number starts another connection between the same two ports.
        opens = segment.flags & (tcp.TH_SYN | tcp.TH_ACK) == tcp.TH_SYN
        if opens and queue[0].captured.up.origin not in (None, segment.sequence + 1):
            queue.popleft()
        if queue:
            queue[0].seen = True
            queue[0].captured.add(segment, downstream=bool(down))


def _link(run: SavedRun, arc: tuple[int, int], connections: list[_Watched]) -> dict[str, Any]:
    captured = [watch.captured for watch in connections]
    payload, wire = (sum(watch.counted[key] for watch in connections) for key in ("tcp_payload_bytes", "wire_bytes"))
    seen_payload, seen_wire = sum(c.payload_bytes() for c in captured), sum(c.wire_bytes for c in captured)
    resent = sum(seen.resent_wire_bytes for seen in captured)
    # Frames can be read only from whole, plain streams.
    readable = all(seen.down.messages for seen in captured) and not any(watch.follows_unseen for watch in connections)
    checks = list(dict.fromkeys(watch.frames for watch in connections if watch.frames and readable))
    differences = [check.first_difference for check in checks if check.first_difference is not None]
    slack = max(WIRE_TOLERANCE * seen_wire, _LAST_ACK_BYTES * len(connections))
    problem = None
    if seen_payload != payload:
        problem = f"the capture holds {seen_payload:,} bytes of TCP payload, and the ledger {payload:,}"
        if seen_payload < payload:
            problem += INCOMPLETE
    elif differences:
        problem = f"the captured frame of round {_round_of(run, min(differences))} is not the one in the wire log"
    # The ledger counts at the receiver, which sees a retransmission's headers only if the first copy came too.
    elif not seen_wire - resent - slack <= wire <= seen_wire + slack:
        problem = f"the capture weighs {seen_wire:,} bytes, and the ledger says {wire:,}"
    return {
        "from": arc[0],
        "to": arc[1],
        "problem": problem,
        "tcp_payload_bytes": {"ledger": payload, "capture": seen_payload},
        "wire_bytes": {"ledger": wire, "capture": seen_wire},
        "frames_equal": sum(check.equal for check in checks) if checks else None,
        "retransmitted_bytes": resent,
        "later_bytes": sum(seen.later_wire_bytes for seen in captured),
        "repeated_packets": sum(seen.repeated_packets for seen in captured),
    }


def _round_of(run: SavedRun, frame_number: int) -> int:
    layout = run.header.plan.layout
    later = frame_number - len(layout.first_round)
    return 0 if later < 0 else 1 + later // len(layout.later_rounds)
