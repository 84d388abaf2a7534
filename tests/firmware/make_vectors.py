"""Writes docs/protocol-vectors.json from the Python node. Run it only after a deliberate change of the protocol."""

import json
import os
import tempfile
from pathlib import Path

import qdpd
from qdpd.protocol.delivery.packets import Origin

TARGET = Path(__file__).resolve().parents[2] / "docs/protocol-vectors.json"
ABOUT = {
    "plan": "A plan file. All that follows is for this plan, and bytes are in hexadecimal.",
    "seed": "The seed of the check.",
    "packets": "The fields of some packets, and their bytes.",
    "range": "One stream from its start. Each row's x and lambda are sent in all its frames, which are one byte each.",
    "dialogue": (
        "Agent 2 from its start. At each time it takes any update, hears those packets, and sends that turn. "
        "Its x may differ by rounding. The times are so far apart that no random wait matters."
    ),
}
VALUES = [(0, 0, 1), (0.3, -0.1, 3), (900, -900, 12), (-5, 5, 9), (3.25, 1e-3, 420), (1e6, -0.5, 50)]
UPDATES = {260: {"demand": 400}, 420: {"demand": 150, "offline": [3]}}


def packets(wire):
    for sender, asks, more, head, body in [
        (1, False, False, 0, "14"),
        (2, True, False, 7, "fc"),
        (3, False, True, 12, "68"),
        (2, True, True, wire.hello, "0000000502"),
        (1, True, False, wire.told, "01234567"),
        (3, False, True, wire.checksum, "89abcdef"),
    ]:
        packet = wire._seal(Origin(sender, asks, more), head, bytes.fromhex(body))
        yield {"sender": sender, "asks": asks, "more": more, "head": head, "body": body, "packet": packet.hex()}


def ranges(plan):
    coder = qdpd.Node(plan, 1)._epoch.node.deliveries[0].encoder
    for x, dual, count in VALUES:
        frames = b"".join(coder.write({"x": float(x), "lambda": float(dual)}, (), None)[0] for _ in range(count))
        after = {"decoded": list(coder.values.values()), "checksum": f"{coder.checksum():08x}"}
        yield {"values": [x, dual], "frames": frames.hex(), **after}


def dialogue(plan):
    """Some packets are lost, the demand becomes impossible, and agent 3 falls silent and is then taken offline."""
    nodes = {agent: qdpd.Node(plan, agent) for agent in (1, 3, 2)}
    for tick in range(440):
        now, row = tick / 4, {"time": tick / 4, **({"update": UPDATES[tick]} if tick in UPDATES else {}), "hears": []}
        if tick == 395:
            del nodes[3]
        for node in nodes.values() if tick in UPDATES else ():
            node.update(**UPDATES[tick])
        for agent, node in nodes.items():
            sent = [data for _, data in node.send(now)]
            turn = [*map(plan.wire.continued, sent[:-1]), *sent[-1:]]
            for data in turn if (tick, agent) not in ((9, 1), (20, 2), (31, 3), (32, 3)) else ():
                row["hears"] += [data.hex()] if agent != 2 else []
                for receiver in nodes.keys() & plan._graph[agent]:
                    nodes[receiver].receive(data, now)
        yield row | {"sends": b"".join(turn).hex(), "status": nodes[2].status, "x": nodes[2].x[0]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("units.csv").write_text("c2,c1,pmin,pmax\n0.02,2,10,100\n0.0175,1.75,20,80\n0.025,1,15,90\n")
        problem = {"cost": "dispatch", "data": "units.csv", "demand": 180}
        made = qdpd.plan(network={"topology": "path", "agents": 3}, problem=problem, link={"medium": "serial"})
        made.save("plan.json")
        parts = {"about": json.dumps(ABOUT, indent=2), "plan": Path("plan.json").read_text().strip()}
    parts["seed"] = f'"{made.wire.check.seed:04x}"'
    for name, rows in {"packets": packets(made.wire), "range": ranges(made), "dialogue": dialogue(made)}.items():
        parts[name] = "[\n" + ",\n".join(f"  {json.dumps(row)}" for row in rows) + "\n]"
    TARGET.write_text("{\n" + ",\n".join(f'"{name}": {text}' for name, text in parts.items()) + "\n}\n")
