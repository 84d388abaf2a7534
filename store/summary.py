"""`summary.json`: a run's result, from the session that ended it or, after a crash, from its logs."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import asdict

from ..protocol.arrays import Floats
from ..protocol.control import Process
from ..protocol.errors import PeerError
from ..protocol.plan import Plan
from ..scenarios.features import in_original_units
from ..scenarios.scores import Scores
from .answer import Optimum, answer_of, disagreement, errors, of_present
from .bodies import Header
from .packets import on_medium
from .records import FORMAT_VERSION
from .replay import Totals, replay
from .tally import Tally
from .wire_log import WireLog

_TRAFFIC_KEYS = (
    "formula_bits",
    "code_bits",
    "code_bits_total",
    "link_bytes_total",
    "tuning_bits",
    "standardizing_bits",
    "tcp_payload_bytes_total",
    "wire_bytes_total",
    "control_bytes_total",
    "packets_sent",
    "packets_lost",
)


@dataclass
class Ending:
    status: str
    message: str
    agents: list[Process] = field(default_factory=list)
    startup: float | None = None
    seconds: float = 0.0
    simulated: float | None = None
    """How long the run would take in real time, if that was simulated."""
    x: Floats | None = None
    answer: Floats | None = None
    """With a term; else it is the mean of `x`."""
    scores: Scores = field(default_factory=Scores)
    residual: float | None = None
    optimum: Floats | None = None
    optima: list[Optimum] = field(default_factory=list)
    """Over the run, if the problem changes."""
    cost_keys: dict[str, Any] = field(default_factory=dict)
    """What the cost adds to a summary, such as `dispatch`."""
    doubt: str | None = None
    """What speaks against the answer, or keeps it from being checked."""
    exit_code: int | None = None


def bare_summary(ending: Ending) -> dict[str, Any]:
    """Every key, for a run that ended before round 0."""
    unknown = ("x", "x_agents", "optimum", "error", "relative_error", "disagreement", "residual", "digest")
    return {
        "format": FORMAT_VERSION,
        "status": ending.status,
        "message": f"{ending.message} {ending.doubt}" if ending.doubt else ending.message,
        "doubt": ending.doubt,
        "exit_code": ending.exit_code,
        "rounds": 0,
        **dict.fromkeys(unknown),
        **ending.scores._asdict(),
        "pids": [agent.pid for agent in ending.agents],
        "traffic": dict.fromkeys(_TRAFFIC_KEYS),
        "work": {"gradients": None, "hessians": None},
        "seconds": {"startup": ending.startup, "rounds": ending.seconds, "simulated": ending.simulated},
    }


def counted_traffic(header: Header, tally: Tally, totals: Totals) -> dict[str, Any]:
    """What the data plane carried."""
    traffic, counted = tally.traffic(), totals.packets_by_epoch()
    if on_wire := [
        on_medium(header.arcs, each.sent_bytes, epoch.shares_packets) for epoch, each in counted if epoch.counts_wire
    ]:
        traffic["wire_bytes_total"] = sum(on_wire)
    repeated = sum(on_medium(header.arcs, each.repeat_bytes, epoch.shares_packets) for epoch, each in counted)
    return traffic | {
        "resent_bytes_total": int(tally.sure_resent.sum()) + repeated,
        "tuning_bits": header.tuning_bits,
        "standardizing_bits": header.standardizing_bits,
        "packets_sent": int(tally.sure_packets.sum()) + sum(int(each.sent.sum()) for _, each in counted),
        "packets_lost": sum(int(each.lost.sum()) for _, each in counted),
    }


def with_resent_bytes(summary: dict[str, Any], wire: WireLog) -> dict[str, Any]:
    """Upgrades a summary of release 0.1, whose `resent_bytes_total` held only the duplicates that arrived."""
    traffic = summary["traffic"]
    if "duplicate_bytes_total" in traffic or "resent_bytes_total" not in traffic:
        return summary
    traffic = traffic | {"duplicate_bytes_total": traffic["resent_bytes_total"]}
    with suppress(PeerError):  # Verification reports a damaged log.
        if wire.header and any(epoch.overhead for epoch in wire.epochs()):
            traffic["resent_bytes_total"] = counted_traffic(wire.header, *replay(wire))["resent_bytes_total"]
    return summary | {"traffic": traffic}


def counted_work(header: Header, tally: Tally) -> dict[str, float | None]:
    """By the mean agent. A run that began in format 1 has no counts from its start."""
    means = [count / header.plan.agents if header.format > 1 else None for count in tally.work]
    return dict(zip(("gradients", "hessians"), means, strict=True))


def summarize(ending: Ending, header: Header, tally: Tally, totals: Totals) -> dict[str, Any]:
    epoch = totals.epochs[-1] if totals.epochs else None
    summary: dict[str, Any] = bare_summary(ending) | {
        "rounds": tally.rounds,
        "digest": tally.digest,
        "traffic": {
            **counted_traffic(header, tally, totals),
            "control_bytes_total": totals.control.bytes,
            "discarded_bytes_total": totals.discarded_bytes,
            "refused_messages": totals.control.refused,
        },
        "work": counted_work(header, tally),
        "engine": epoch and epoch.engine,
        "medium": epoch and epoch.medium,
        "realtime": bool(epoch and epoch.realtime),
        "period": header.plan.period,
        "late_rounds": tally.late_rounds,
        "epochs": len(totals.epochs),
        "links": len(header.arcs),
        "per_link": header.plan.layout.is_per_link,
        "names": header.names,
        "hosts": [agent.host for agent in ending.agents],
        "platforms": [agent.platform for agent in ending.agents],
    }
    return summary | _describe_events(ending, header.plan, tally.rounds) | describe_answer(ending, header, tally.rounds)


def _describe_events(ending: Ending, plan: Plan, rounds: int) -> dict[str, Any]:
    if not plan.timeline:
        return {}
    return {"absent": plan.timeline.at(rounds).absent, "optima": list(map(asdict, ending.optima))}


def describe_answer(ending: Ending, header: Header, rounds: int) -> dict[str, Any]:
    """The keys that follow from the last states."""
    summary: dict[str, Any] = {"residual": ending.residual, "error": None, "relative_error": None}
    if ending.x is not None:
        x = of_present(ending.x, header.plan, rounds)
        answer = answer_of(x, ending.answer)
        summary |= {"x": answer.tolist(), "x_agents": ending.x.tolist(), "disagreement": float(disagreement(x))}
        if header.features:
            summary["model"] = in_original_units(answer, header.features, header.term)
        if ending.optimum is not None:
            error, relative = map(float, errors(x, ending.optimum))
            summary |= {"optimum": ending.optimum.tolist(), "error": error, "relative_error": relative}
    return summary | ending.cost_keys
