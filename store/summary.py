"""A run's result, which is stored as `summary.json`: its type, how it is built from the logs, and how it is read."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields
from functools import partial
from typing import Annotated, Any, Self

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from ..agent.links import MEDIA
from ..protocol.arrays import Floats
from ..protocol.control.messages import Process
from ..protocol.errors import InputError, PeerError
from ..protocol.serialization import Count, Record, checked
from ..scenarios.problems import KINDS
from ..scenarios.problems.answer import FinalState, Optimum, disagreement, errors
from ..scenarios.problems.base import Problem
from . import upgrade
from .folder import SUMMARY, RunFolder
from .log.bodies import Header, on_medium
from .log.records import FORMAT_VERSION
from .log.wire_log import Totals, WireLog, replay
from .traffic.tally import Tally, formula_bits

STATUSES = (
    "converged", "inaccurate", "infeasible", "round-limit", "time-limit", "saturated", "diverged",
    "failed", "interrupted", "running",
)  # fmt: skip
_OMITTED_IF_NONE = ("absent", "optima")


class DamagedSummary(InputError):
    """summary.json cannot be read. Everything in it but the verdict can be rebuilt from the logs."""


@dataclass(frozen=True, kw_only=True)
class Traffic(Record):
    """What a run sent. A figure that the engine or the kernel cannot give is None."""

    formula_bits: float | None = None
    """The paper's formula for the bits per agent and round, 2n·log2(L), where L = levels − 1. It is not measured."""
    code_bits: float
    """The mean code bits per agent and round."""
    code_bits_total: Count
    """The code bits of all agents. A broadcast counts once."""
    link_bytes_total: Count
    """The bytes of the frames received, summed over all links."""
    tcp_payload_bytes_total: Count | None = None
    wire_bytes_total: Count | None = None
    """The size that a packet capture would show, with headers and ACKs."""
    control_bytes_total: Count | None = None
    """The control plane's TCP payload, both ways."""
    resent_bytes_total: Count
    """The bytes sent as retransmissions and retransmit requests. This equals the ledger's part `resent`."""
    duplicate_bytes_total: Count
    """The bytes of the duplicate packets that receivers dropped."""
    discarded_bytes_total: Count
    """The bytes of the frames that a rollback voided."""
    refused_frames: Count
    refused_messages: Count
    """Malformed or foreign messages on the control plane. `refused_frames` counts the same on the links."""
    packets_sent: Count
    """A packet counts once for every neighbour that it was meant for."""
    packets_lost: Count
    tuning_bits: float | None = None
    """The set-up traffic for choosing the automatic parameters, as a mean per agent."""
    standardizing_bits: float | None = None
    """The set-up traffic for standardizing the columns, as a mean per agent."""


_NO_TRAFFIC = {key.name: 0 for key in fields(Traffic) if key.default is MISSING}


class Work(Struct, frozen=True):
    """Derivative evaluations per agent, excluding set-up. A closed-form step counts as one gradient."""

    gradients: float | None = None
    hessians: float | None = None


class Seconds(Struct, frozen=True):
    startup: float | None
    rounds: float
    simulated: float | None = None
    """How long the run would take in real time, if that was simulated."""


class Summary(Struct, frozen=True, kw_only=True):
    """The keys of summary.json, which docs/formats.md explains. The defaults describe a run that ended in set-up."""

    format: int = FORMAT_VERSION
    status: str
    message: str
    doubt: str | None = None
    """A warning that the answer may be wrong, or could not be checked."""
    exit_code: int | None = None
    rounds: Count
    x: list[float] | None = None
    x_agents: list[list[float]] | None = None
    optimum: list[float] | None = None
    error: float | None = None
    relative_error: float | None = None
    disagreement: float | None = None
    residual: float | None = None
    digest: str | None = None
    objective: float | None = None
    objective_gap: float | None = None
    test: float | None = None
    test_metric: str | None = None
    test_rows: Count | None = None
    pids: list[int]
    traffic: Traffic
    work: Work = Work()
    seconds: Seconds
    engine: str | None = None
    medium: str | None = None
    realtime: bool = False
    period: Annotated[float, Meta(gt=0)] | None = None
    late_rounds: Count = 0
    epochs: Count = 0
    links: Count = 0
    per_link: bool = False
    names: list[str] = []
    hosts: list[str] = []
    platforms: list[str] = []
    absent: list[int] | None = None
    optima: list[Optimum] | None = None
    """The optimum of each stage, if the problem changes during the run."""
    section: Any = None
    """The answer in the problem's own terms. Its JSON key depends on the kind of problem, as `model` or `dispatch`."""
    other_keys: dict[str, object] = {}
    """Keys that this release does not know. In JSON they are at the top level, like the other keys."""

    @classmethod
    def of(cls, status: str, message: str, exit_code: int | None, agents: Sequence[Process], seconds: Seconds) -> Self:
        """Summarizes a run that has no log. `with_log` and `with_answer` add what is known of one that has."""
        return cls(
            status=status,
            message=message,
            exit_code=exit_code,
            rounds=0,
            pids=[agent.pid for agent in agents],
            traffic=Traffic(**_NO_TRAFFIC),
            seconds=seconds,
            hosts=[agent.host for agent in agents],
            platforms=[agent.platform for agent in agents],
        )

    def with_log(self, header: Header, tally: Tally, totals: Totals) -> Self:
        """Sets the keys that follow from the wire log."""
        plan, epoch = header.plan, totals.epochs[-1] if totals.epochs else None
        return replace(
            self,
            rounds=tally.rounds,
            digest=tally.digest,
            traffic=counted_traffic(header, tally, totals),
            work=counted_work(header, tally),
            engine=epoch and epoch.engine,
            medium=epoch and epoch.medium,
            realtime=bool(epoch and epoch.realtime),
            period=plan.period,
            late_rounds=tally.late_rounds,
            epochs=len(totals.epochs),
            links=len(header.arcs),
            per_link=plan.layout.is_per_link,
            names=header.names,
            absent=list(plan.timeline.at(tally.rounds).absent) if plan.timeline else None,
            optima=[] if plan.timeline else None,
        )

    def with_answer(self, final: FinalState, residual: float, section: Any, optimum: Floats | None) -> Self:
        """Sets the keys that follow from the agents' last states."""
        error, relative = (None, None) if optimum is None else map(float, errors(final.present, optimum))
        return replace(
            self,
            x=final.answer.tolist(),
            x_agents=final.x.tolist(),
            optimum=None if optimum is None else optimum.tolist(),
            error=error,
            relative_error=relative,
            disagreement=float(disagreement(final.present)),
            residual=residual,
            section=section,
        )

    @classmethod
    def from_json(cls, plain: Mapping[str, object]) -> Self:
        """Parses a summary. Raises PeerError, naming the key, if a value has the wrong type or is inconsistent."""
        kind = next((kind for kind in KINDS if plain.get(kind.section_key) is not None), Problem)
        others = {key: value for key, value in plain.items() if key not in (*cls.__struct_fields__, kind.section_key)}
        holder = msgspec.defstruct("Section", [(kind.section_key, kind.section_type)] if kind.section_key else [])
        try:
            section = getattr(msgspec.convert(plain, holder), kind.section_key, None)
            summary = msgspec.convert({**plain, "section": section, "other_keys": others}, cls)
        except msgspec.ValidationError as error:
            raise PeerError(str(error).replace("`$.", "`").replace("`", "'")) from None
        if key := summary._inconsistent_key():
            raise PeerError(f"{key!r} does not fit the other keys")
        return summary

    def as_json(self) -> dict[str, Any]:
        plain = _as_builtins(self) | {"traffic": _as_builtins(dict(self.traffic))}
        plain |= plain.pop("other_keys")
        if section := plain.pop("section"):
            plain[self.kind.section_key] = section
        return {key: value for key, value in plain.items() if value is not None or key not in _OMITTED_IF_NONE}

    @property
    def kind(self) -> type[Problem]:
        """The kind of problem, inferred from the type of `section`."""
        return next((kind for kind in KINDS if type(self.section) is kind.section_type), Problem)

    @property
    def keeps_time(self) -> bool:
        """Whether the rounds followed a clock, real or simulated."""
        return self.realtime or self.seconds.simulated is not None

    def _inconsistent_key(self) -> str | None:
        agents, dimension, traffic = len(self.names), len(self.x or ()), self.traffic
        has_started = bool(self.rounds or self.x)
        fits = {
            "status": self.status in STATUSES,
            "names": agents > 0 or not has_started,
            "digest": self.digest is not None or not has_started,
            "period": self.period is not None or not has_started,
            "x": dimension > 0 or not (self.rounds or self.x_agents),
            "x_agents": [len(x) for x in self.x_agents or ()] == [dimension] * (agents if dimension else 0),
            "optimum": self.optimum is None or len(self.optimum) == dimension,
            "relative_error": (self.error is None) == (self.relative_error is None),
            "optima": all(len(stage.optimum) == dimension for stage in self.optima or ()),
            "medium": self.medium in (None, *MEDIA),
            "packets_lost": traffic.packets_lost <= traffic.packets_sent,
            "links": self.links > 0 or not traffic.wire_bytes_total,
            self.kind.section_key: self.kind.section_fits(self.section, agents),
        }
        return next((key for key, holds in fits.items() if not holds), None)


def _as_builtins(value: object) -> Any:
    return msgspec.to_builtins(value, enc_hook=lambda number: number.tolist())  # The hook is for NumPy's types.


def counted_traffic(header: Header, tally: Tally, totals: Totals) -> Traffic:
    """Returns a run's traffic, as its wire log counts it."""
    received, counted = tally.received_in_all, totals.packets_by_epoch()
    payload = sum(connection.bytes_in for connection in tally.connections.values())
    wire_bytes = tally.wire_bytes if tally.connections else None
    if complete := [(packets.sent_bytes, epoch.shares_packets) for epoch, packets in counted if epoch.counts_wire]:
        wire_bytes = sum(on_medium(header.arcs, sizes, is_shared) for sizes, is_shared in complete)
    repeated = sum(on_medium(header.arcs, packets.repeat_bytes, epoch.shares_packets) for epoch, packets in counted)
    return Traffic(
        formula_bits=formula_bits(header.plan),
        code_bits=tally.code_bits / (header.plan.agents * tally.rounds) if tally.rounds else 0.0,
        code_bits_total=tally.code_bits,
        link_bytes_total=received.bytes,
        tcp_payload_bytes_total=payload if tally.connections and tally.is_tcp else None,
        wire_bytes_total=wire_bytes,
        control_bytes_total=totals.control.bytes,
        resent_bytes_total=int(tally.sure_resent.sum()) + repeated,
        duplicate_bytes_total=received.duplicate_bytes,
        discarded_bytes_total=totals.discarded_bytes,
        refused_frames=received.refused + sum(sent.strangers for sent in tally.sent),
        refused_messages=totals.control.refused,
        packets_sent=int(tally.sure_packets.sum()) + sum(int(packets.sent.sum()) for _, packets in counted),
        packets_lost=sum(int(packets.lost.sum()) for _, packets in counted),
        tuning_bits=header.tuning_bits,
        standardizing_bits=header.standardizing_bits,
    )


def counted_work(header: Header, tally: Tally) -> Work:
    """Returns the mean derivative evaluations per agent, or None for each if the log did not count from round 0."""
    return Work(*(count / header.plan.agents for count in tally.work)) if header.counts_work else Work()


def read_summary(folder: RunFolder, wire: WireLog) -> Summary | None:
    """Reads a folder's summary.json. There is none while the run goes on, or after a crash."""
    path, header = folder.path / SUMMARY, None
    with suppress(PeerError):  # Verification reports a damaged log.
        header = wire.header
    try:
        plain = checked(json.loads(path.read_bytes()), dict[str, Any])
        return Summary.from_json(upgrade.summary(plain, header, _NO_TRAFFIC, partial(_recounted_resent_bytes, wire)))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, RecursionError, PeerError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise DamagedSummary(f"{path} is damaged: {cause}. Delete it, or have `qdpd resume` write it again.") from None


def _recounted_resent_bytes(wire: WireLog) -> int | None:
    """Counts the resent bytes in the log. Returns None if no link could lose a packet, or if the log is damaged."""
    with suppress(PeerError):
        if wire.header and any(epoch.overhead for epoch in wire.epochs()):
            return counted_traffic(wire.header, *replay(wire)).resent_bytes_total
    return None
