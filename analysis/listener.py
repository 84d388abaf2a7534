"""`qdpd listen`: makes a run folder from the bytes on a bus. A listener never sends, so it cannot request lost frames.

The wire log records every byte, as a packet or as noise. Its windows hold the rounds of the latest epoch in which all
nodes took part; each new such epoch rolls back the earlier rounds. Nodes never send their exact states, so the trace
holds the values decoded from their frames, and no residual.
"""

import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..agent.algorithms.admm import GROUP_CHANNELS
from ..agent.build import build_coding
from ..agent.epoch import Level
from ..agent.links.link import Framing
from ..agent.links.serial import Port, Serial
from ..agent.plan_file import Plan
from ..agent.runtime.field import NodeFraming, require_bus
from ..coordinator.interrupts import Interrupts
from ..protocol.arrays import Floats
from ..protocol.coding.frames import COUNT_MODULUS, count_of
from ..protocol.coding.stream import StreamCoder
from ..protocol.control.logs import AgentLog, LinkLog, Overhead, PacketLog
from ..protocol.control.messages import Process
from ..protocol.delivery.packets import EPOCH_BYTES, Joiner, NodePacket
from ..protocol.errors import FAILED, INTERRUPTED, NOT_CONVERGED, InputError, PeerError, RunError
from ..protocol.plan import Part
from ..scenarios.files import Notice, counted, read_bytes
from ..scenarios.graphs.formats import store_graph
from ..scenarios.inputs import INPUTS
from ..scenarios.problems import PROBLEMS
from ..scenarios.problems.answer import FinalState
from ..store.folder import SCENARIO, SUMMARY, RunFolder, json_text
from ..store.log.bodies import ADDITIONS, LISTENER, Epoch, Header, LinePacket, PacketKind, Snapshot
from ..store.log.window import Window
from ..store.recorder import Recorder
from ..store.summary import Seconds, Summary
from .capture.packets import PCAP_MAGICS, bus_pcap
from .saved import SavedRun

PLAN_COPY = f"{INPUTS}/plan.json"
_WINDOW_SECONDS, _WINDOW_PACKETS, _KEPT_FRAMES = 1.0, 2000, 4096
_READ_SECONDS, _CAPTURE_BYTES = 0.1, 16
_SETTLED_TIMEOUTS, _UNSETTLED_TIMEOUTS = 0.5, 6
"""How long a silence ends the recording, in plan timeouts. Unsettled nodes get longer: they may just be cut off."""
_NOUNS = {"request": "retransmit request", "told": "digest", "unread": "unread frame", "noise": "noise burst"}
_NO_PACKETS = "Give the line's raw bytes, and the nodes' plan file."
_NO_ROUNDS = "No whole round could be read. Start listening before the nodes start, with a copy of their plan file."


def record_line(
    plan: Plan, source: Path | str, out: Path | None, pcap: Path | None, notice: Notice
) -> tuple[Path, Summary]:
    """Records a capture file (a `Path`), or a device (a `str`) until the nodes fall silent or the user interrupts."""
    require_bus(plan)
    plan._plugins.require(plan._contents.plan.quantizer)
    assert plan.link.rate
    with Interrupts() as interrupts, ExitStack() as opened:
        if isinstance(source, Path):
            data, byte_seconds = read_bytes(source), Serial.bits_per_byte / plan.link.rate
            if data.startswith(PCAP_MAGICS):
                raise InputError(f"{source} is a pcap file, which only Wireshark reads. {_NO_PACKETS}")
            starts = range(0, len(data), _CAPTURE_BYTES)
            chunks: Iterator[tuple[bytes, float]] = ((data[i : i + _CAPTURE_BYTES], i * byte_seconds) for i in starts)
        else:
            chunks = _arrivals(opened.enter_context(closing(Port(source, plan.link.rate))))
        folder, is_live = _make_folder(plan, out), isinstance(source, str)
        try:
            with bus_pcap(pcap) as add_to_pcap, closing(Recorder(folder)) as recorder:
                listener, failure = _Listener(plan, recorder, is_live, notice, add_to_pcap), None
                if is_live:
                    notice(f"Listening on {source}, and writing to {folder.path}. Start the nodes now.")
                try:
                    for chunk, now in chunks:
                        listener.feed(chunk, now)
                        if interrupts.since or (is_live and listener.has_ended(now)):
                            break
                except RunError:
                    failure = f"The port {source} has stopped working."
                if not is_live and listener.kinds.keys() <= {"noise"}:
                    raise InputError(f"{source} holds no packet of this plan. {_NO_PACKETS}")
                return folder.path, listener.finish(bool(interrupts.since), failure)
        except InputError:
            folder.discard()
            raise


def _arrivals(port: Port) -> Iterator[tuple[bytes, float]]:
    began = time.monotonic()
    while True:
        yield port.read(time.monotonic() + _READ_SECONDS), time.monotonic() - began


@dataclass
class _Track:
    """What has been heard of one node in one epoch."""

    epoch: int | None = None
    """None until the node's hello is heard. Until then, its frames cannot be numbered."""
    frames: dict[int, LinePacket] = field(default_factory=dict)
    """The latest frames, keyed by number."""
    count: int = 0
    """How many frames were heard, up to the first that is missing."""
    is_lost: bool = False
    """Whether a frame is permanently missing, so that no later frame can be decoded."""
    is_logged: bool = False
    """Whether this epoch's rounds are being written to the wire log."""
    vote: int = 0


class _Listener:
    def __init__(
        self, plan: Plan, recorder: Recorder, is_live: bool, notice: Notice, on_packet: Callable[[float, bytes], None]
    ) -> None:
        self._plan, self._graph, self._wire, self._timeout = plan._contents.plan, plan._graph, plan.wire, plan.timeout
        self._recorder, self._notice, self._on_packet = recorder, notice, on_packet
        self._framing = NodeFraming(Framing.of(self._plan.layout, plan.agents, encrypted=False), plan.wire)
        self._joiner, self._tracks = Joiner(), {agent: _Track() for agent in self._graph}
        self._unread, self._heard_at, self._written_at = b"", 0.0, 0.0
        self._packets: list[LinePacket] = []
        """The packets that are not yet in the wire log."""
        self.kinds, self._speaker = Counter[str](), 1
        self._sent = {agent: [0, 0, 0, 0] for agent in self._graph}
        """For each agent, a row of `PacketLog.sent`."""
        self._began: float | None = None
        """When the first frame of the logged rounds was heard."""
        self._header, self._channels = _header(plan), _channels_of_x(plan)
        unknown = np.full((plan.agents, plan.dimension), np.nan)
        recorder.begin(self._header, Snapshot(0, unknown, unknown[0], unknown[:, :0]))
        recorder.start_epoch(_epoch(plan, is_live))
        coding = build_coding(self._plan, plan._plugins)
        self._coders = [StreamCoder(stream, coding) for stream in recorder.tally.streams.all]

    def feed(self, data: bytes, now: float) -> None:
        """Takes the line's next bytes, or none if it is quiet."""
        self._unread += data
        for sender, packet, _ in self._framing.feed(data, looks_ahead=not data):
            self._add_noise(self._unread.index(packet), now)
            self._add(self._identify(sender, packet, now))
            self._heard_at = now
        if now > self._written_at + _WINDOW_SECONDS or len(self._packets) > _WINDOW_PACKETS:
            self._add_noise(len(self._unread) - len(self._framing.pending), now)
            self._write_packets()
            self._written_at = now

    def _identify(self, sender: int, data: bytes, now: float) -> LinePacket:
        """Classifies a packet that has passed its check. A long packet's last piece takes the whole packet's kind."""
        wire, heard = self._wire, self._wire.open(data)
        if heard and heard.head == wire.piece:
            heard = wire.open(self._joiner.add(heard))
        if heard and heard.head < wire.hello:
            return self._identify_frame(heard, data, now)
        if heard and heard.head == wire.hello:
            epoch = int.from_bytes(heard.body[:EPOCH_BYTES])
            if epoch != self._tracks[sender].epoch:
                self._write_rounds()
                self._tracks[sender] = _Track(epoch)
        kinds: dict[int, PacketKind] = {wire.hello: "hello", wire.told: "told", wire.checksum: "checksum"}
        kind = kinds.get(heard.head, "piece") if heard else "piece"
        return LinePacket(now, sender, kind, data, self._tracks[sender].epoch)

    def _identify_frame(self, heard: NodePacket, data: bytes, now: float) -> LinePacket:
        """Numbers a frame packet. In lock-step it is one of the last two frames heard, or one of the next two."""
        sender, track = heard.sender, self._tracks[heard.sender]
        track.vote, number = heard.head, track.count + 2 - (track.count + 1 - count_of(heard.body)) % COUNT_MODULUS
        earlier, neighbours = track.frames.get(number), [self._tracks[j] for j in self._graph[sender]]
        # If all neighbours have moved past the sender's next frame, nobody will request its retransmission.
        is_passed = all(other.epoch == track.epoch and other.count > track.count + 1 for other in neighbours)
        track.is_lost |= number < 1 or is_passed or (earlier is not None and earlier.frame != heard.body)
        if track.is_lost or track.epoch is None or self._plan.layout.is_per_link:
            return LinePacket(now, sender, "request" if heard.is_request else "unread", data, track.epoch)
        kind: PacketKind = "repeat" if earlier or number + 1 in track.frames else "frame"
        frame = b"" if earlier else heard.body
        packet = LinePacket(now, sender, "request" if heard.is_request else kind, data, track.epoch, number, frame)
        track.frames.setdefault(number, packet)
        track.frames.pop(number - _KEPT_FRAMES, None)
        while track.count + 1 in track.frames:
            track.count += 1
        return packet

    def _add_noise(self, size: int, now: float) -> None:
        if size:
            self._add(LinePacket(now, 0, "noise", self._unread[:size]))

    def _add(self, packet: LinePacket) -> None:
        """Records a packet, and counts its bytes for its sender. Noise counts for the most recent sender."""
        self._unread, self._speaker = self._unread[len(packet.data) :], packet.agent or self._speaker
        self._packets.append(packet)
        self._on_packet(packet.time, packet.data)
        self.kinds[packet.kind] += 1
        row, column = self._sent[self._speaker], 0
        if packet.kind in ("repeat", "request"):
            self._notice(f"{packet.time:10.3f} s  agent {packet.agent}  {packet.kind:<7}  {packet.data.hex()}")
            column = 0 if packet.frame else 2
        row[column] += packet.kind in ("frame", "repeat", "request", "unread")
        row[column + 1] += len(packet.data)

    def _write_packets(self) -> None:
        if self._packets:
            rows = {agent: (a, b, c, d) for agent, (a, b, c, d) in self._sent.items()}
            logs = [
                PacketLog([rows[agent]] * len(near), [rows[j][0] + rows[j][2] for j in near])
                for agent, near in self._graph.items()
            ]
            self._recorder.note_line(self._packets, logs)
            self._packets = []
            self._write_rounds()

    def _write_rounds(self) -> None:
        """Logs the rounds for which every node's frames have been heard, if all nodes are in the same epoch."""
        recorder, layout, tracks = self._recorder, self._plan.layout, list(self._tracks.values())
        start = end = recorder.rounds if tracks[0].is_logged else 0
        while all(track.count >= layout.frames_before(end + 1) for track in tracks):
            end += 1
        numbers = range(layout.frames_before(start) + 1, layout.frames_before(end) + 1)
        is_one_run = len({(track.epoch, track.is_logged) for track in tracks}) == 1
        if not (numbers and is_one_run and self._channels and all(numbers[0] in track.frames for track in tracks)):
            return
        if not start:
            if recorder.rounds:
                recorder.roll_back()
            for track, coder in zip(tracks, self._coders, strict=True):
                track.is_logged = True
                coder.reset()
        try:
            decoded = [self._decode(round_number) for round_number in (*self._plan.traced_rounds(start, end), end - 1)]
        except PeerError:  # A damaged packet has passed its check.
            for track in tracks:
                track.is_lost, track.count = True, 0
            return
        x, sent = map(np.array, zip(*decoded, strict=True))
        window = self._window([[track.frames[number] for number in numbers] for track in tracks], start, end)
        recorder.add(window, x, np.full_like(x[:, 0], np.nan), sent, None)

    def _decode(self, round_number: int) -> tuple[list[Floats], list[Floats]]:
        """Decodes up to the end of a round. Returns each agent's x, and each agent's channels concatenated."""
        layout, x, sent = self._plan.layout, [], []
        for coder, track, channel in zip(self._coders, self._tracks.values(), self._channels, strict=True):
            while coder.number < layout.frames_before(round_number + 1):
                coder.read(track.frames[coder.number + 1].frame)
            values = {name: np.zeros(size) + coder.values.get(name, 0) for name, size in layout.sizes.items()}
            x.append(values[channel])
            sent.append(np.concatenate(list(values.values())))
        return x, sent

    def _window(self, packets: list[list[LinePacket]], start: int, end: int) -> Window:
        """Builds a log window. A node advances only with its neighbours' frames, so all frames count as delivered."""
        if self._began is None:
            self._began = min(own[0].time for own in packets)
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
        """The highest `Level` in the nodes' latest votes. Odd epochs are ignored: their votes omit some nodes."""
        votes = [track.vote for track in self._tracks.values() if not (track.epoch or 0) % 2]
        return max(votes, default=0) // self._plan.agents

    def has_ended(self, now: float) -> bool:
        """Tells whether the bus has been silent for long enough. Never true before a frame, as nodes may yet start."""
        silence = self._timeout * (_SETTLED_TIMEOUTS if self._level >= Level.SETTLED else _UNSETTLED_TIMEOUTS)
        return self.kinds["frame"] + self.kinds["unread"] > 0 and now > self._heard_at + silence

    def finish(self, is_interrupted: bool, failure: str | None) -> Summary:
        recorder = self._recorder
        self.feed(b"", self._heard_at)
        self._add_noise(len(self._unread), self._heard_at)
        self._write_packets()
        recorder.end_trace()
        status, code, text = ("failed", FAILED, failure) if failure else self._verdict()
        heard = ", ".join(counted(count, _NOUNS.get(kind, kind)) for kind, count in self.kinds.items()) or "nothing"
        code = INTERRUPTED if is_interrupted and code else code
        agents, seconds = recorder.totals.epochs[0].agents, Seconds(None, recorder.tally.seconds)
        summary = Summary.of(status, f"{text} Heard: {heard}.", code, agents, seconds)
        summary = summary.with_log(self._header, recorder.tally, recorder.totals)
        if (last := recorder.last) and last.round:
            final, problem = FinalState(self._plan, last.round, last.x), SavedRun(recorder.folder.path).problem
            summary = summary.with_answer(final, last.residual, problem.answer(final), None)
        recorder.folder.write(SUMMARY, json_text(summary.as_json()))
        return summary

    def _verdict(self) -> tuple[str, int, str]:
        """Returns the status, the exit code and the message."""
        rounds = self._recorder.rounds
        if not self._channels:
            return "interrupted", 0, "This plan's frames do not show x, so only its packets are kept."
        if not rounds:
            unheard = [str(agent) for agent, track in self._tracks.items() if track.epoch is None]
            text = f"{_NO_ROUNDS} No hello came from agent {', '.join(unheard)}." if unheard else _NO_ROUNDS
            return "interrupted", NOT_CONVERGED, text
        if any(track.is_lost or not track.is_logged for track in self._tracks.values()):
            text = f"After round {rounds:,} a node dropped out, or this port missed a frame, so x is of that round."
            return "interrupted", NOT_CONVERGED, text
        if self._level == Level.AT_LIMIT:
            return "infeasible", NOT_CONVERGED, "The nodes found that the demand cannot be met."
        if self._level == Level.SETTLED:
            return "converged", 0, f"The nodes settled. The folder has {counted(rounds, 'round')}."
        return "interrupted", NOT_CONVERGED, f"The nodes had not settled by round {rounds:,}."


def _channels_of_x(plan: Plan) -> list[str]:
    """Returns each agent's channel for x (or NIDS's y, which tends to x). Empty if the frames do not reveal x."""
    layout, neighbourhoods = plan._contents.plan.layout, plan._contents.neighbourhoods
    shared = "x" if "x" in layout.sizes else "y"
    names = [GROUP_CHANNELS[near.turns[near.agent]] if near.turns else shared for near in neighbourhoods]
    shows_x = all(layout.sizes.get(name) == plan.dimension for name in names)
    return names if shows_x and not layout.is_per_link else []


def _header(plan: Plan) -> Header:
    contents = plan._contents
    arcs = {(near.agent - 1, j - 1): weight for near in contents.neighbourhoods for j, weight in near.weights.items()}
    return Header(
        plan=contents.plan,
        names=contents.names,
        arcs=np.array(list(arcs), np.int64).reshape(-1, 2),
        weights=np.array(list(arcs.values())),
        features=contents.features,
        positions=contents.positions,
        smoothness=0.0,
        private=[LISTENER] * plan.agents,  # The plan's rows may be stale, since nodes can update their costs.
        problem_hash="",
        requires=[name for name, is_needed in ADDITIONS.items() if is_needed(contents.plan)],
        term=contents.problems[0].term,
    )


def _epoch(plan: Plan, is_live: bool) -> Epoch:
    check = plan.wire.check.size
    return Epoch(
        epoch=1,
        round=0,
        engine=LISTENER,
        realtime=is_live,
        encrypted=False,
        agents=[Process(0, "", "")] * plan.agents,
        links=[(sender, receiver, "", 0) for sender, near in plan._graph.items() for receiver in near],
        transport=Serial.transport,
        medium=plan.link.medium,
        is_bus=True,
        overhead=Overhead(plan.wire.sizes(1)[0] - 1 - check, check),
        counts_wire=True,
    )


def _make_folder(plan: Plan, out: Path | None) -> RunFolder:
    """Creates the run folder, with a copy of the plan and a scenario of the keys that can be recovered from it."""
    fixed, spec = plan._contents.plan, plan._contents.problems[0]
    cost = next((Part(name, {}) for name, kind in PROBLEMS.items() if kind.built_on == spec.cost.name), spec.cost)
    parts = {"problem": cost, "algorithm": fixed.algorithm, "quantizer": fixed.quantizer}
    folder = RunFolder.create(out, "line", parts)
    (folder.path / INPUTS).mkdir()
    plan.save(folder.path / PLAN_COPY, private=True)
    tables: dict[str, dict[str, Any]] = {
        "network": {"topology": f"{INPUTS}/{store_graph(_header(plan).graph, folder.path / INPUTS)}", "weight": 1.0},
        "problem": {"cost": cost.name, "standardize": spec.standardize, "intercept": spec.intercept, **spec.keys},
        "algorithm": {"name": fixed.algorithm.name, "period": fixed.period, **fixed.tuning},
        "quantizer": {"range": fixed.quantizer.name, "levels": fixed.quantizer_setup.levels, **fixed.quantizer_keys},
        "stop": {"tolerance": plan._contents.tolerance},
        "link": {"medium": plan.link.medium, "rate": plan.link.rate, "wait": fixed.network.waits},
    }
    known = {name: {key: value for key, value in table.items() if value is not None} for name, table in tables.items()}
    folder.write(SCENARIO, tomli_w.dumps(known))
    return folder
