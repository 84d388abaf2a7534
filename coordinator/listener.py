"""`qdpd listen`: makes a run folder from the bytes on a bus.

The wire log gets every byte, as packets and noise. Its windows hold the rounds of the latest epoch in which all nodes
took part: a later such epoch voids them, as a rollback does. The nodes' own states never cross the line, so the trace
holds the values that their frames decode to, and no residual.
"""

import time
import zlib
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..agent.algorithms.admm import GROUP_CHANNELS
from ..agent.build import build_coding
from ..agent.links.direct import NodeFraming
from ..agent.links.link import Framing
from ..agent.links.serial import Port, Serial
from ..agent.plugins.loading import Plugins
from ..agent.runtime.field import require_bus
from ..agent.standalone import Contents, Plan
from ..agent.verdict import Level
from ..protocol.arrays import Floats
from ..protocol.coding.frames import Schedule
from ..protocol.coding.stream import StreamCoder
from ..protocol.control.logs import AgentLog, LinkLog, Overhead, PacketLog
from ..protocol.control.messages import Process
from ..protocol.delivery.overhearing import LinePacket, Overhearing, Track
from ..protocol.delivery.wire import bus_check_bytes
from ..protocol.errors import InputError, PeerError, RunError
from ..protocol.plan import Part
from ..scenarios.files.text import Notice, counted, read_bytes
from ..scenarios.graphs import store_graph
from ..scenarios.inputs import INPUTS
from ..scenarios.loading import open_source
from ..scenarios.problems import PROBLEMS, stated_problem
from ..scenarios.problems.answer import FinalState
from ..store.folder import SCENARIO, SUMMARY, RunFolder, json_text
from ..store.log.bodies import ADDITIONS, LISTENER, Epoch, Header, Snapshot
from ..store.log.window import Window
from ..store.recorder import Recorder
from ..store.summary import Ending, Summary, summarize
from .exit_codes import FAILED, INTERRUPTED, NOT_CONVERGED
from .interrupts import Interrupts

_WINDOW_SECONDS, _WINDOW_PACKETS, _READ_SECONDS = 1.0, 2000, 0.1
_CAPTURE_BYTES = 16
_SETTLED_TIMEOUTS, _UNSETTLED_TIMEOUTS = 0.5, 6
"""The silence that ends the recording, in the plan's timeouts. Nodes that have not settled may only be cut off."""


def record_line(
    plan: Plan, source: Path | str, out: Path | None, notice: Notice, on_packet: Callable[[LinePacket], None]
) -> tuple[Path, Summary]:
    """Records a capture, given as a path, or else a device until the nodes fall silent or the user interrupts."""
    require_bus(plan)
    plan._plugins.require(plan._contents.plan.quantizer)
    assert plan.link.rate
    with Interrupts() as interrupts:
        if isinstance(source, Path):
            data, byte_seconds = read_bytes(source), Serial.bits_per_byte / plan.link.rate
            with closing(Listener(plan, out, False, on_packet)) as listener:
                for start in range(0, len(data), _CAPTURE_BYTES):
                    listener.feed(data[start : start + _CAPTURE_BYTES], start * byte_seconds)
                    if interrupts.since:
                        break
                if listener.has_heard_nodes:
                    return listener.finish(bool(interrupts.since))
            listener.folder.discard()
            raise InputError(
                f"{source} holds no packet of this plan. Give the line's raw bytes, and the nodes' plan file."
            )
        with closing(Port(source, plan.link.rate)) as port, closing(Listener(plan, out, True, on_packet)) as listener:
            notice(f"Listening on {source}, and writing to {listener.folder.path}. Start the nodes now.")
            began = time.monotonic()
            while not (interrupts.since or listener.has_ended(time.monotonic() - began)):
                try:
                    data = port.read(time.monotonic() + _READ_SECONDS)
                except RunError:
                    return listener.finish(False, f"The port {source} has stopped working.")
                listener.feed(data, time.monotonic() - began)
            return listener.finish(bool(interrupts.since))


class Listener:
    def __init__(self, plan: Plan, out: Path | None, is_live: bool, on_packet: Callable[[LinePacket], None]) -> None:
        contents, self._plan, self._on_packet = plan._contents, plan._contents.plan, on_packet
        self._graph = plan._graph
        self._framing = NodeFraming(Framing.of(self._plan.layout, plan.agents, encrypted=False), plan.wire)
        self._timeout = plan.timeout
        self._overhearing = Overhearing(plan.wire, self._graph, not self._plan.layout.is_per_link)
        self._coding, self._channels = build_coding(self._plan, plan._plugins), _channels_of_x(contents)
        self._unread, self._heard_at, self._written_at = b"", 0.0, 0.0
        self._packets: list[LinePacket] = []
        """Those that are not yet in the log."""
        self._kinds, self._speaker = Counter[str](), 1
        self._sent = {agent: [0, 0, 0, 0] for agent in self._graph}
        """For each agent, a row of `PacketLog.sent`."""
        self._tracks: list[Track] = []
        """Those of the epoch whose rounds are in the log."""
        self._coders: list[StreamCoder] = []
        self._began = self._ended = 0.0
        self._header = _header(contents)
        self.folder = _make_folder(plan, self._header, out)
        self._recorder = Recorder(self.folder)
        unknown = np.full((plan.agents, plan.dimension), np.nan)
        self._recorder.begin(self._header, Snapshot(0, unknown, unknown[0], unknown[:, :0]))
        self._recorder.start_epoch(_epoch(plan, self._header, is_live))

    def close(self) -> None:
        self._recorder.close()

    def feed(self, data: bytes, now: float) -> None:
        """Takes the line's next bytes, or none if it is quiet."""
        self._unread += data
        for _, packet, _ in self._framing.feed(data, looks_ahead=not data):
            noise, _, self._unread = self._unread.partition(packet)
            self._add_noise(noise, now)
            tracks = list(self._overhearing.tracks.values())
            self._add(self._overhearing.read(packet, now))
            self._heard_at = now
            if tracks != list(self._overhearing.tracks.values()):  # A node has left its epoch.
                self._write_rounds(tracks)
        if now > self._written_at + _WINDOW_SECONDS or len(self._packets) > _WINDOW_PACKETS:
            self._write(now, len(self._unread) - len(self._framing.pending))

    def _add_noise(self, noise: bytes, now: float) -> None:
        if noise:
            self._add(LinePacket(now, 0, "noise", noise))

    def _add(self, packet: LinePacket) -> None:
        """Counts a packet's bytes for its sender. Noise has none, and counts for the last one."""
        self._packets.append(packet)
        self._kinds[packet.kind] += 1
        self._speaker = packet.agent or self._speaker
        is_resent = packet.kind in ("repeat", "request") and not packet.frame
        row, column = self._sent[self._speaker], 2 if is_resent else 0
        if is_resent or packet.frame or packet.kind == "unread":
            row[column] += 1
        row[column + 1] += len(packet.data)
        self._on_packet(packet)

    def _write(self, now: float, noise_bytes: int) -> None:
        self._add_noise(self._unread[:noise_bytes], now)
        self._unread, self._written_at = self._unread[noise_bytes:], now
        if self._packets:
            rows = {agent: (a, b, c, d) for agent, (a, b, c, d) in self._sent.items()}
            logs = [
                PacketLog([rows[agent]] * len(near), [rows[j][0] + rows[j][2] for j in near])
                for agent, near in self._graph.items()
            ]
            self._recorder.note_line(self._packets, logs)
            self._packets = []
            self._write_rounds(list(self._overhearing.tracks.values()))

    def _write_rounds(self, tracks: list[Track]) -> None:
        """Logs the rounds of which every node's frames have been heard, if all are in one epoch."""
        recorder, layout, is_new = self._recorder, self._plan.layout, tracks != self._tracks
        start = end = 0 if is_new else recorder.rounds
        while all(track.count >= layout.frames_before(end + 1) for track in tracks):
            end += 1
        first = layout.frames_before(start) + 1
        is_one_run = all(track.epoch == tracks[0].epoch and first in track.frames for track in tracks)
        if not (end > start and is_one_run and self._channels):
            return
        numbers = range(first, layout.frames_before(end) + 1)
        packets = [[track.frames[number] for number in numbers] for track in tracks]
        if is_new:
            if self._tracks:  # The run's clock goes on.
                recorder.roll_back()
            else:
                self._began = min(own[0].time for own in packets)
            self._tracks = tracks
            self._coders = [StreamCoder(stream, self._coding) for stream in recorder.tally.streams.all]
        self._ended = max(own[-1].time for own in packets)
        try:
            x, sent = self._decode(tracks, start, end)
        except PeerError:  # A damaged packet has passed its check.
            for track in tracks:
                track.is_lost, track.count = True, 0
            return
        recorder.add(self._window(packets, start, end), x, np.full_like(x[:, 0], np.nan), sent, None)

    def _decode(self, tracks: list[Track], start: int, end: int) -> tuple[Floats, Floats]:
        """Returns every agent's x and values in each traced round, and then again in the last round."""
        layout, x, sent = self._plan.layout, {}, {}
        zeros = [(name, np.zeros(size)) for name, size in layout.sizes.items()]
        for round_number in range(start, end):
            for coder, track in zip(self._coders, tracks, strict=True):
                while coder.number < layout.frames_before(round_number + 1):
                    coder.read(track.frames[coder.number + 1].frame)
            values = [{name: zero + coder.values.get(name, 0) for name, zero in zeros} for coder in self._coders]
            x[round_number] = [own[name] for own, name in zip(values, self._channels, strict=True)]
            sent[round_number] = [np.concatenate(list(own.values())) for own in values]
        rounds = [*self._plan.traced_rounds(start, end), end - 1]
        return np.array([x[k] for k in rounds]), np.array([sent[k] for k in rounds])

    def _window(self, packets: list[list[LinePacket]], start: int, end: int) -> Window:
        """A node goes on only with its neighbours' frames, so each link has delivered what was sent."""
        data = [b"".join(packet.frame for packet in own) for own in packets]
        links = [
            LinkLog(agent, len(packets[0]), len(own), zlib.crc32(own), coder.checksum())
            for agent, own, coder in zip(self._graph, data, self._coders, strict=True)
        ]
        logs = [
            AgentLog(
                start,
                end,
                time=own[0].time - self._began,
                data=data[agent - 1],
                sizes=np.array([len(packet.frame) for packet in own], "<u4").tobytes(),
                offsets=np.array([packet.time - own[0].time for packet in own], "<f4").tobytes(),
                decoded_crc=links[agent - 1].decoded_crc,
                links=[links[j - 1] for j in self._graph[agent]],
            )
            for agent, own in enumerate(packets, 1)
        ]
        return Window.of(logs)

    @property
    def _level(self) -> int:
        """The best level that a node last reported of all nodes. One of an odd epoch speaks for only some of them."""
        votes = [track.vote for track in self._overhearing.tracks.values() if not (track.epoch or 0) % 2]
        return max(votes, default=0) // self._plan.agents

    @property
    def has_heard_nodes(self) -> bool:
        return bool(self._kinds.keys() - {"noise"})

    def has_ended(self, now: float) -> bool:
        """Nodes that have sent only hellos are still waiting for each other, and may be started again."""
        silence = self._timeout * (_SETTLED_TIMEOUTS if self._level >= Level.SETTLED else _UNSETTLED_TIMEOUTS)
        return self._kinds["frame"] + self._kinds["unread"] > 0 and now > self._heard_at + silence

    def finish(self, is_interrupted: bool, failure: str | None = None) -> tuple[Path, Summary]:
        """Writes the rest of the logs, and the summary."""
        recorder, plan = self._recorder, self._plan
        self.feed(b"", self._heard_at)
        self._write(self._heard_at, len(self._unread))
        recorder.end_trace()
        ending = self._ending(is_interrupted, failure)
        ending.seconds, ending.agents = self._ended - self._began, recorder.totals.epochs[0].agents
        if (last := recorder.last) and last.round:
            keys = open_source(self.folder.path / SCENARIO).scenario().problem
            problem = stated_problem(keys, self.folder.parts, Plugins(), plan.couplings).after_set_up(self._header)
            ending.final, ending.residual = FinalState(plan, last.round, last.x), last.residual
            ending.section = problem.answer(ending.final)
        summary = summarize(ending, self._header, recorder.tally, recorder.totals)
        self.folder.write(SUMMARY, json_text(summary.as_json()))
        return self.folder.path, summary

    def _ending(self, is_interrupted: bool, failure: str | None) -> Ending:
        kinds, tracks, rounds = self._kinds, list(self._overhearing.tracks.values()), self._recorder.rounds
        heard = ", ".join(counted(count, _NOUNS.get(kind, kind)) for kind, count in kinds.items()) or "nothing"
        if failure:
            status, code, text = "failed", FAILED, failure
        elif not self._channels:
            status, code, text = "interrupted", 0, "This plan's frames do not show x, so only its packets are kept."
        elif not rounds:
            status, code, text = "interrupted", NOT_CONVERGED, _NO_ROUNDS
        elif tracks != self._tracks or any(track.is_lost for track in tracks):
            status, code = "interrupted", NOT_CONVERGED
            text = f"After round {rounds:,} a node dropped out, or this port missed a frame, so x is of that round."
        elif self._level == Level.AT_LIMIT:
            status, code, text = "infeasible", NOT_CONVERGED, "The nodes found that the demand cannot be met."
        elif self._level == Level.SETTLED:
            status, code, text = "converged", 0, f"The nodes settled. The folder has {counted(rounds, 'round')}."
        else:
            status, code, text = "interrupted", NOT_CONVERGED, f"The nodes had not settled by round {rounds:,}."
        return Ending(status, f"{text} Heard: {heard}.", exit_code=INTERRUPTED if is_interrupted and code else code)


_NOUNS = {"request": "retransmit request", "told": "digest", "unread": "unread frame", "noise": "noise burst"}
_NO_ROUNDS = "No whole round could be read. Start listening before the nodes start, with a copy of their plan file."


def _channels_of_x(contents: Contents) -> list[str]:
    """Returns the channel on which each agent broadcasts x, or NIDS's y, which tends to x. There may be none."""
    plan = contents.plan
    shared = "x" if "x" in plan.layout.sizes else "y"
    names = [GROUP_CHANNELS[near.turns[near.agent]] if near.turns else shared for near in contents.neighbourhoods]
    shows_x = all(plan.layout.sizes.get(name) == plan.dimension for name in names)
    return names if shows_x and not plan.layout.is_per_link else []


def _header(contents: Contents) -> Header:
    plan = contents.plan
    arcs = {(near.agent - 1, j - 1): weight for near in contents.neighbourhoods for j, weight in near.weights.items()}
    return Header(
        plan=plan,
        names=contents.names,
        arcs=np.array(list(arcs), np.int64).reshape(-1, 2),
        weights=np.array(list(arcs.values())),
        features=contents.features,
        positions=contents.positions,
        smoothness=0.0,
        private=[LISTENER] * plan.agents,  # A node's cost may have been updated, so even the plan's rows prove nothing.
        problem_hash="",
        requires=[name for name, is_needed in ADDITIONS.items() if is_needed(plan)],
        term=contents.problems[0].term,
    )


def _epoch(plan: Plan, header: Header, is_live: bool) -> Epoch:
    layout = header.plan.layout
    check = bus_check_bytes(plan.agents, Schedule(layout).most_bytes)
    return Epoch(
        epoch=1,
        round=0,
        engine=LISTENER,
        realtime=is_live,
        encrypted=False,
        agents=[Process(0, "", "")] * plan.agents,
        links=[(sender, receiver, "", 0) for sender, receiver in (header.arcs + 1).tolist()],
        transport=Serial.transport,
        medium=plan.link.medium,
        is_bus=True,
        overhead=Overhead(plan.wire.sizes(1)[0] - 1 - check, check),
        counts_wire=True,
    )


def _make_folder(plan: Plan, header: Header, out: Path | None) -> RunFolder:
    """Its scenario has those keys that the plan still knows."""
    fixed, spec = header.plan, plan._contents.problems[0]
    cost = next((Part(name, {}) for name, kind in PROBLEMS.items() if kind.built_on == spec.cost.name), spec.cost)
    folder = RunFolder.create(
        out, "line", {"problem": cost, "algorithm": fixed.algorithm, "quantizer": fixed.quantizer}
    )
    (folder.path / INPUTS).mkdir()
    tables: dict[str, dict[str, Any]] = {
        "network": {"topology": f"{INPUTS}/{store_graph(header.graph, folder.path / INPUTS)}", "weight": 1.0},
        "problem": {"cost": cost.name, "standardize": spec.standardize, "intercept": spec.intercept, **spec.keys},
        "algorithm": {"name": fixed.algorithm.name, "period": fixed.period, **fixed.tuning},
        "quantizer": {"range": fixed.quantizer.name, "levels": fixed.quantizer_setup.levels, **fixed.quantizer_keys},
        "stop": {"tolerance": plan._contents.tolerance},
        "link": {"medium": plan.link.medium, "rate": plan.link.rate, "wait": fixed.network.waits},
    }
    known = {name: {key: value for key, value in table.items() if value is not None} for name, table in tables.items()}
    folder.write(SCENARIO, tomli_w.dumps(known))
    return folder
