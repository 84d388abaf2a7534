"""Compares the ledger of a run over UDP with a packet capture, link by link. docs/links.md explains the figures."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ...agent.links.udp import HEAD, PLAIN_TAG_BYTES
from ...protocol.errors import InputError
from ...protocol.frames import COUNT_MODULUS, count_of
from ...protocol.packets import WHOLE_FRAME_BYTES
from ...store.bodies import Epoch
from ...store.packets import PacketTotals
from ...store.wire_log import replay
from ..saved import SavedRun
from .packets import INCOMPLETE, Datagram, End, datagrams

_Key = tuple[int, int, int]
"""A link within one epoch, as (epoch, sender, receiver)."""


def compare_datagrams(run: SavedRun, path: Path) -> dict[str, Any]:
    with run.reading():
        tally, totals = replay(run.wire)
    counted = [(epoch, tallied) for epoch, tallied in totals.packets_by_epoch() if epoch.counts_wire]
    if not counted:
        raise InputError(f"{run.path} has no datagrams to compare with a capture. Run it with --engine processes.")
    seen, repeated = _sort([epoch for epoch, _ in counted], path)
    is_readable = not any(epoch.encrypted for epoch, _ in counted) and tally.schedule.most_bytes <= WHOLE_FRAME_BYTES
    is_readable &= not run.header.plan.layout.is_per_link
    frames: defaultdict[int, list[bytes]] = defaultdict(list)
    for window in run.wire.windows() if is_readable else ():
        for agent in range(1, run.header.plan.agents + 1):
            frames[agent] += window.frames(agent)
    links = []
    for place, (sender, receiver) in enumerate((run.header.arcs + 1).tolist()):
        parts = [
            (epoch, tallied, seen[key])
            for epoch, tallied in counted
            if (key := (epoch.epoch, sender, receiver)) in seen
        ]
        if parts:
            first = run.header.plan.layout.frames_before
            checks = [_frames(found, frames[sender], first(epoch.round)) for epoch, _, found in parts if is_readable]
            links.append({"from": sender, "to": receiver} | _link(place, parts, totals.epochs[-1], checks))
    if not links:
        host, port = counted[0][0].links[0][2:]
        raise InputError(
            f"{path} holds none of this run's datagrams, such as those from {host}:{port}. "
            "Capture during the run, on an interface that they cross, with a snap length of 96 or more."
        )
    problems = [f"Link {link['from']}:{link['to']}: {link['problem']}." for link in links if link["problem"]]
    return {
        "ok": not problems,
        "problem": problems[0] if problems else None,
        "links_seen": len(links),
        "links_in_run": len(run.header.arcs),
        **{
            key: {side: sum(link[key][side] for link in links) for side in links[0][key]}
            for key in ("packets", "wire_bytes")
        },
        "frames_equal": sum(link["frames_equal"] or 0 for link in links),
        "repeated_packets": repeated,
        "links": links,
    }


def _sort(epochs: list[Epoch], path: Path) -> tuple[dict[_Key, dict[int, Datagram]], int]:
    """Returns each link's datagrams keyed by counter, and how many were seen twice, as on a second interface.

    Epochs may use the same ports. Then a counter that comes again with other bytes starts the next.
    """
    keys: defaultdict[tuple[End, int], list[_Key]] = defaultdict(list)
    for epoch in epochs:
        for receiver, sender, host, port in epoch.links:  # A neighbour sends to where the agent listens.
            keys[(host, port), sender].append((epoch.epoch, sender, receiver))
    seen: dict[_Key, dict[int, Datagram]] = {}
    repeated = 0
    for datagram in datagrams(path):
        sender, counter = HEAD.unpack_from(datagram.payload.ljust(HEAD.size, b"\0"))
        if not (queue := keys.get((datagram.destination, sender))):
            continue
        if (earlier := seen.get(queue[0], {}).get(counter)) and earlier.payload != datagram.payload and queue[1:]:
            del queue[0]
        found = seen.setdefault(queue[0], {})
        repeated += counter in found
        found.setdefault(counter, datagram)
    return seen, repeated


def _frames(found: dict[int, Datagram], logged: list[bytes], first: int) -> tuple[int, bool] | None:
    """Returns how many logged frames the datagrams hold, and whether one differs; or None if they are truncated."""
    newest, equal = first, set[int]()
    for counter in sorted(found):
        if len(found[counter].payload) < found[counter].length:
            return None
        frame = found[counter].payload[HEAD.size + 1 : -PLAIN_TAG_BYTES]
        # Of the four numbers that its count allows, a frame in lock-step has the one nearest to the last.
        number = newest - 1 + ((count_of(frame) if frame else 0) - newest + 1) % COUNT_MODULUS
        if number < len(logged) and logged[number] != frame:
            return len(equal), True
        newest = max(newest, number)
        equal |= {number} if number < len(logged) else set()
    return len(equal), False


def _link(
    place: int,
    parts: list[tuple[Epoch, PacketTotals, dict[int, Datagram]]],
    last: Epoch,
    checks: list[tuple[int, bool] | None],
) -> dict[str, Any]:
    """A capture may be taken before or after the losses. So it must hold what arrived, and no more than was sent."""
    counts = [(tallied.sent[place], tallied.lost[place], tallied.sent_bytes[place]) for _, tallied, _ in parts]
    sent, lost, wire = np.sum(counts, axis=0).tolist()
    arrived = sent - lost
    # An epoch that was cut off went on past its last count.
    kept = [
        datagram
        for epoch, tallied, found in parts
        for counter, datagram in found.items()
        if counter <= tallied.sent[place] or epoch is last
    ]
    captured, weight, problem = len(kept), sum(datagram.wire_bytes for datagram in kept), None
    if not arrived <= captured <= sent:
        problem = f"the capture holds {captured:,} datagrams, and the ledger has {sent:,} sent and {arrived:,} arrived"
        if captured < arrived:
            problem += INCOMPLETE
    elif weight > wire or (captured == sent and weight != wire):
        problem = f"the capture weighs {weight:,} bytes, and the ledger says {wire:,}"
    elif any(check and check[1] for check in checks):
        problem = "a captured frame is not the one in the wire log"
    return {
        "problem": problem,
        "packets": {"ledger": sent, "arrived": arrived, "capture": captured},
        "wire_bytes": {"ledger": wire, "capture": weight},
        "frames_equal": sum(check[0] for check in checks if check) if checks and all(checks) else None,
    }
