"""Each link's part of the ledger: its bytes split into parts that add up, its packets, and its connections."""

from collections import Counter, defaultdict
from typing import Any

from ..protocol.logs import Connection
from ..store.bodies import Header
from ..store.replay import Totals
from ..store.tally import LinkTotals, Tally


def sum_or_none(values: list[Any], factor: float = 1) -> Any:
    return None if None in values or not values else factor * sum(values)


def _packet_counts(header: Header, totals: Totals) -> list[Counter[str]]:
    """For each arc, over the epochs whose links may lose packets."""
    counts = [Counter[str]() for _ in header.arcs]
    for epoch, each in totals.packets_by_epoch():
        assert epoch.overhead is not None
        columns = {
            "first_bytes": each.first_bytes,
            "repeats": each.repeats,
            "repeat_bytes": each.repeat_bytes,
            "sent": each.sent,
            "lost": each.lost,
        }
        columns |= {name: each.first * size for name, size in epoch.overhead._asdict().items()}
        columns |= {"wire": each.sent_bytes} if epoch.counts_wire else {}
        for name, column in columns.items():
            for count, value in zip(counts, column.tolist(), strict=True):
                count[name] += value
    return counts


def _parts(sent: LinkTotals, resent: int, packets: Counter[str], kernel: list[Connection]) -> dict[str, Any]:
    parts: dict[str, Any] = {"codes": sent.code_bits / 8, "frame_overhead": sent.bytes - sent.code_bits / 8}
    if "sent" in packets:
        frames = packets["first_bytes"] - packets["header"] - packets["check"] - packets["network"]
        parts |= {"header": packets["header"], "check": packets["check"], "resent": resent}
        parts["discarded"] = max(0, frames - sent.bytes)
    else:
        parts["resent"] = resent
    if "wire" in packets:
        return parts | {"zeromq": 0, "subscriptions": 0, "headers": packets["network"]}
    payload = sum_or_none([count.bytes_in for count in kernel])
    return parts | {
        "zeromq": payload and payload - round(sum(parts.values())),
        "subscriptions": sum_or_none([count.bytes_out for count in kernel]),
        "headers": packets["network"] or sum_or_none([count.header_bytes for count in kernel]),
    }


def link_entries(header: Header, tally: Tally, totals: Totals) -> list[dict[str, Any]]:
    counts = defaultdict(list)
    publishers: defaultdict[tuple[int, int], dict[int, dict[str, Any]]] = defaultdict(dict)
    handshakes = {name: Counter[tuple[int, int]]() for name in ("tcp_payload", "wire")}
    for (epoch, receiver, _), count in tally.connections.items():
        counts[count.sender, receiver].append((epoch, count))
    counted_epochs = {epoch for epoch, _, _ in tally.connections}
    for record in totals.epochs:
        for sender, receiver, host, port in () if record.is_bus else record.links:
            publishers[sender, receiver][record.epoch] = {"from_host": host, "from_port": port}
        for link, weights in zip(
            record.links, record.handshakes if record.epoch in counted_epochs else (), strict=False
        ):
            for name, weight in zip(handshakes, weights, strict=True):
                handshakes[name][link[:2]] += weight
    links, by_arc = [], tally.received
    sure = dict(zip(by_arc, tally.sure_packets.tolist(), strict=True))
    sure_resent = dict(zip(by_arc, tally.sure_resent.tolist(), strict=True))
    columns = (header.arcs + 1).tolist(), _packet_counts(header, totals), tally.sent_by_link
    for (sender, receiver), packets, sent in zip(*columns, strict=True):
        arc = sender, receiver
        kernel, resent = [count for _, count in counts[arc]], sure_resent[arc] + packets["repeat_bytes"]
        connections = [
            {"epoch": epoch, **publishers[arc][epoch], "to_host": count.host, "to_port": count.port}
            | {"tcp_payload_bytes": count.bytes_in, "wire_bytes": count.wire_bytes}
            for epoch, count in counts[arc]
        ]
        links.append(
            {
                "from": sender,
                "to": receiver,
                **by_arc[arc]._asdict(),
                "resent_bytes": resent,
                "tcp_payload_bytes": sum_or_none([count.bytes_in for count in kernel if tally.is_tcp]),
                "wire_bytes": packets.get("wire", sum_or_none([count.wire_bytes for count in kernel])),
                "handshake_bytes": {name: each[arc] for name, each in handshakes.items()},
                "frames_sent": sent.frames,
                "packets_sent": sure[arc] + packets["sent"],
                "packets_repeated": packets["repeats"],
                "packets_lost": packets["lost"],
                "parts": _parts(sent, resent, packets, kernel),
                # Without the kernel's counts, only the sender's end is known.
                "connections": connections or [{"epoch": epoch, **end} for epoch, end in publishers[arc].items()],
            }
        )
    return links
