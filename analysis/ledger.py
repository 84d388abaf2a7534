"""The ledger: every bit of a run, from the paper's formula to the kernel's count. docs/bit-log.md explains it."""

from collections import defaultdict
from typing import Any

from msgspec.structs import asdict

from ..protocol.frames import Schedule
from ..store.recorder import Totals, replay
from ..store.tally import Tally, formula_bits
from ..store.window import Window
from .entropy import Entropy
from .saved import SavedRun

LAYERS = {
    "formula": "paper's formula (not measured)",
    "entropy": "entropy of the codes",
    "codes": "packed codes",
    "frame": "frame",
    "tcp_payload": "TCP payload",
    "wire": "wire, with headers and ACKs",
}
PARTS = {
    "codes": "codes",
    "frame_overhead": "frame count and padding",
    "resent": "frames resent",
    "zeromq": "ZeroMQ framing, handshake and encryption",
    "subscriptions": "handshake and subscriptions, upstream",
    "headers": "Ethernet, IP and TCP headers, and ACKs",
}


def ledger(run: SavedRun) -> dict[str, Any]:
    """Counted afresh from the wire log. A figure that the engine or the kernel cannot give is None."""
    plan, schedule = run.header.plan, Schedule(run.header.plan.layout)
    entropies = {agent: Entropy(schedule) for agent in range(1, plan.agents + 1)}

    def visit(window: Window) -> None:
        for agent, each in entropies.items():
            each.add(window.start, window.end, window.frames(agent))

    with run.reading():
        tally, totals = replay(run.wire, visit=visit)
        entropy = [each.total_bits() if tally.rounds else None for each in entropies.values()]
    wall = run.summary["seconds"]["rounds"] if run.summary.get("realtime") else None

    def rates(**total_bits: float | None) -> dict[str, Any]:
        """Bits a round and a second, for each layer of one broadcast or one link."""
        return {layer: _rates(total_bits.get(layer), tally.rounds, plan.period, wall) for layer in LAYERS}

    formula = formula_bits(plan)
    broadcasts = [
        {
            "formula": formula and formula * tally.rounds,
            "entropy": bits,
            "codes": sent.code_bits,
            "frame": 8 * sent.bytes,
        }
        for sent, bits in zip(tally.sent, entropy, strict=True)
    ]
    links = _links(run, tally, totals)
    outgoing = defaultdict(list)
    for link in links:
        outgoing[link["from"]].append(link)
        link["rates"] = rates(**broadcasts[link["from"] - 1], **_kernel_bits([link], 1))
    hosts = [asdict(process) for process in totals.epochs[-1].agents] if totals.epochs else [{}] * plan.agents
    agents = [
        {
            "agent": agent,
            "name": run.header.names[agent - 1],
            **hosts[agent - 1],
            "links": len(outgoing[agent]),
            **sent._asdict(),
            "silent_frames": entropies[agent].silent_frames(),
            "rates": rates(**broadcasts[agent - 1], **_kernel_bits(outgoing[agent], 1)),
        }
        for agent, sent in enumerate(tally.sent, 1)
    ]
    mean = {layer: _sum([each[layer] for each in broadcasts], 1 / plan.agents) for layer in broadcasts[0]}
    return {
        "rounds": tally.rounds,
        "period": plan.period,
        "wall_seconds": wall,
        "layers": rates(**mean, **_kernel_bits(links, len(links))),
        "parts": {part: _sum([link["parts"][part] for link in links]) for part in PARTS},
        "agents": agents,
        "links": links,
        "control_bytes": totals.control.bytes,
        "discarded_bytes": totals.discarded_bytes,
    }


def _sum(values: list[Any], factor: float = 1) -> Any:
    return None if None in values or not values else factor * sum(values)


def _rates(bits: float | None, rounds: int, period: float, wall: float | None) -> dict[str, float | None] | None:
    if bits is None or not rounds:
        return None
    return {
        "bits_per_round": bits / rounds,
        "bits_per_second": bits / (rounds * period),
        "wall_bits_per_second": bits / wall if wall else None,
    }


def _kernel_bits(links: list[dict[str, Any]], share: int) -> dict[str, float | None]:
    return {
        layer: _sum([link[f"{layer}_bytes"] for link in links], 8 / (share or 1)) for layer in ("tcp_payload", "wire")
    }


def _links(run: SavedRun, tally: Tally, totals: Totals) -> list[dict[str, Any]]:
    counts = defaultdict(list)
    publishers: defaultdict[tuple[int, int], dict[int, dict[str, Any]]] = defaultdict(dict)
    for (epoch, receiver, _), count in tally.connections.items():
        counts[count.sender, receiver].append((epoch, count))
    for record in totals.epochs:
        for sender, receiver, host, port in record.links:
            publishers[sender, receiver][record.epoch] = {"from_host": host, "from_port": port}
    links, by_arc, by_agent = [], tally.received, tally.sent
    for sender, receiver in (run.header.arcs + 1).tolist():
        arc = sender, receiver
        received, kernel = by_arc[arc], [count for _, count in counts[arc]]
        payload, code_bytes = (
            _sum([count.bytes_in for count in kernel if tally.is_tcp]),
            by_agent[sender - 1].code_bits / 8,
        )
        connections = [
            {"epoch": epoch, **publishers[arc][epoch], "to_host": count.host, "to_port": count.port}
            | {"tcp_payload_bytes": count.bytes_in, "wire_bytes": count.wire_bytes}
            for epoch, count in counts[arc]
        ]
        links.append(
            {
                "from": sender,
                "to": receiver,
                **received._asdict(),
                "tcp_payload_bytes": payload,
                "wire_bytes": _sum([count.wire_bytes for count in kernel]),
                "parts": {
                    "codes": code_bytes,
                    "frame_overhead": received.bytes - code_bytes,
                    "resent": received.resent_bytes,
                    "zeromq": payload and payload - received.bytes - received.resent_bytes,
                    "subscriptions": _sum([count.bytes_out for count in kernel]),
                    "headers": _sum([count.header_bytes for count in kernel]),
                },
                # Without the kernel's counts, only the publisher's end is known.
                "connections": connections or [{"epoch": epoch, **end} for epoch, end in publishers[arc].items()],
            }
        )
    return links
