"""Figures of a run's codes: the first rounds, each code's frequency over time, and the quantizer's range.

`Excerpt` reads the wire log once, and keeps a few hundred rounds of a few agents. The figures and the report's
round-by-round slider both draw on that excerpt.
"""

import json
from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import cycle
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...agent.algorithms.admm import GROUP_CHANNELS
from ...agent.build import build_coding
from ...agent.plugins.loading import Plugins
from ...protocol.arrays import Floats, Integers
from ...protocol.coding.frames import COUNT_BITS, Unpacked
from ...protocol.coding.stream import Stream, StreamCoder
from ...protocol.couplings import Couplings
from ...protocol.display import quoted
from ...protocol.plan import Plan
from ...protocol.quantizers.base import FLOAT64_LEVELS
from ...store.traffic.streams import LoggedFrame, RunStreams
from ..saved import SavedRun
from ..trace import History, State, shown_agents, shown_coordinates, spread
from .style import (
    COLOURS,
    SMALL,
    agent_captions,
    captions,
    colour_bar,
    legend,
    log_scale,
    panel,
    positive,
    rounds_axis,
    settles_early,
    shortened,
    title,
)

OPENING_ROUNDS = 100
MOST_BITS = 4096
NOT_SENT = -1
"""Stands for the code of a coordinate that a sparse message left out."""
_LATER_ROUNDS, _MOST_VECTORS = 500, 4
_TIME_BINS, _CODE_BINS, _COUNTED_ROUNDS = 60, 96, 3000
_SILENT = "#B8B8B8"
_MOST_LEVELS_IN_FULL = 10**6
_SYMBOLS = dict.fromkeys(GROUP_CHANNELS, "x") | {
    "lambda": "λ",
    "tracker": "mean gradient",
    "y-h": "change in y",
    "change": "change in x",
    "sum": "gradient sum",
}
"""Display names of the built-in methods' channels. An alternating method's agent uses only one of `GROUP_CHANNELS`."""


class Sent(NamedTuple):
    """The displayed coordinates of one vector in one frame. Unknown values are NaN."""

    codes: Integers
    decoded: Floats
    centre: Floats
    reach: Floats
    """The distance from the centre to the outermost level."""
    traced_as: str | None
    """The vector's channel name in the trace. None after a round's first frame, since only that frame is traced."""
    clipped: int
    """How many codes of the whole frame were clipped."""
    outermost: int
    """How many codes of the whole frame are the lowest or the highest."""


@dataclass
class AgentRound:
    """Everything that one agent sent in one round."""

    frames: list[tuple[str, int, int]] = field(default_factory=list)
    """For each frame: its leading code bits (see `_packed_bits`), its count of code bits, and of clipped codes."""
    vectors: dict[str, Sent] = field(default_factory=dict)
    """The vectors that were sent, keyed by symbol. A silent vector has no entry."""


def _packed_bits(frame: bytes, code_bits: int) -> str:
    """Returns a frame's leading code bits in base64, prefixed with a 1 bit that marks where they start."""
    count, head = min(code_bits, MOST_BITS), frame[: MOST_BITS // 8 + 1]
    bits = int.from_bytes(head) >> (8 * len(head) - COUNT_BITS - count) & ((1 << count) - 1)
    return b64encode((1 << count | bits).to_bytes(count // 8 + 1)).decode().rstrip("=")


def _places_in(plan: Plan, stream: Stream, coordinates: Integers) -> Integers:
    """Maps coordinates of x to positions in a stream's vectors, or to −1 if a coupled problem's stream omits them."""
    if not (plan.couplings and stream.layout.is_per_link):
        return coordinates
    held_by = Couplings(plan.couplings).held_by
    is_carried = held_by(stream.sender) & held_by(stream.receivers[0])
    return np.where(is_carried, is_carried.cumsum() - 1, -1)[coordinates]


def _picked(values: Any, size: int, places: Integers, missing: float = np.nan) -> Any:
    places = places[places < size]
    return np.where(places < 0, missing, np.broadcast_to(values, size)[places])


class Excerpt:
    def __init__(self, run: SavedRun, plugins: Plugins, page_bytes: int) -> None:
        self.run, self._page_bytes = run, page_bytes
        plan, self.rounds = run.header.plan, run.summary.rounds
        self.layout, self.agents = plan.layout, shown_agents(run)
        self.is_float = plan.layout.levels == FLOAT64_LEVELS
        coding, streams = build_coding(plan, plugins), RunStreams(run.header)
        self.quantizer = coding.quantizer
        """None if the run used a custom quantizer whose code was not supplied."""
        symbols = {"lambda": "λ"} if plan.algorithm.is_users else _SYMBOLS
        self._symbols = {name: symbols.get(name, name) for name in plan.layout.sizes}
        self.sizes = {self._symbols[name]: size for name, size in plan.layout.sizes.items()}
        kept = {*range(min(self.rounds, OPENING_ROUNDS)), *spread(plan.traced_rounds(0, self.rounds), _LATER_ROUNDS)}
        self.by_round = {k: [AgentRound() for _ in self.agents] for k in sorted({*kept, self.rounds - 1, self.rounds})}
        """For each kept round, an entry per agent in `agents`. The last round is the run's end, and has no frames."""
        self.counts = np.zeros((min(plan.layout.levels, _CODE_BINS), min(self.rounds, _TIME_BINS)))
        """A histogram of the codes sent, indexed by code bin and time bin. A long run is sampled."""
        self._stride = self.rounds // _COUNTED_ROUNDS | 1  # Odd, since codes often alternate.
        self._bits = bytearray()
        """The code bits from round 0 on, up to the size limit. Semicolons separate rounds; spaces separate agents."""
        self._has_room = coding.schedule(plan.layout).most_bytes <= MOST_BITS // 8 and not plan.layout.is_per_link
        shown = [streams.first_of_agent[agent] for agent in self.agents]
        coders = [StreamCoder(streams.all[index], coding) for index in shown]
        self._places = [_places_in(plan, coder.stream, shown_coordinates(run)) for coder in coders]
        with run.reading(), np.errstate(all="ignore"):
            for window in run.wire.windows():
                sent = streams.sent(window)
                bits = [self._follow(sent.of(shown[place]), place, coder) for place, coder in enumerate(coders)]
                for k in range(window.start, min(window.end, self.rounds)) if self._has_room else ():
                    line = " ".join(",".join(own[k]) for own in bits) + ";"
                    self._has_room &= len(self._bits) + len(line) <= page_bytes // 2
                    if self._has_room:
                        self._bits += line.encode()

    def _follow(self, frames: Iterable[LoggedFrame], place: int, coder: StreamCoder) -> defaultdict[int, list[str]]:
        """Decodes one window of an agent's first stream. Returns each round's code bits, until `_bits` is full.

        If the agent sent in several ticks of a round, only the first tick is kept.
        """
        counted, bits = [], defaultdict(list)
        for k, number, base, data, _, clipped in frames:
            if k >= self.rounds or (self.is_float and k not in self.by_round and not self._has_room):
                continue
            if self.is_float:  # A float does not depend on the frames that were skipped.
                coder.restore(coder.save(), number - 1)
            else:
                coder.seek(number, base)
            if k in self.by_round and len((own := self.by_round[k][place]).frames) == coder.codec.exchange:
                unpacked = self._keep(own, data, clipped, coder, self._places[place])
            else:
                unpacked = coder.read(data)
            if self._has_room:
                bits[k].append(_packed_bits(data, unpacked.code_bits))
            if not self.is_float and k % self._stride == 0:
                counted += [(k, np.ravel(message.codes)) for message in unpacked.messages if message]
        if counted:
            rounds, codes = zip(*counted, strict=True)
            height, width = self.counts.shape
            columns = np.repeat(rounds, list(map(len, codes))) * width // self.rounds
            rows = np.concatenate(codes) * height // self.layout.levels
            self.counts += np.bincount(rows * width + columns, minlength=self.counts.size).reshape(height, width)
        return bits

    def _keep(self, own: AgentRound, frame: bytes, clipped: int, coder: StreamCoder, places: Integers) -> Unpacked:
        before, is_first = dict(coder.states), not coder.codec.exchange
        unpacked = coder.read(frame)
        own.frames.append((_packed_bits(frame, unpacked.code_bits), unpacked.code_bits, clipped))
        ends = (0, self.layout.levels - 1)
        outermost = sum(int(np.isin(message.codes, ends).sum()) for message in unpacked.spoken.values() if clipped)
        for name, message in unpacked.spoken.items():
            size, quantizer = coder.stream.layout.sizes[name], self.quantizer
            codes = message.codes
            indices = quantizer.indices(before[name], message) if quantizer else message.indices
            if indices is not None:
                codes = np.full(size, NOT_SENT)
                codes[indices] = message.codes
            extent = quantizer and quantizer.extent(before[name], message)
            centre, reach = (_picked(values, size, places) for values in extent or (np.nan, np.nan))
            decoded = _picked(coder.values[name] if quantizer else np.nan, size, places)
            codes, traced_as = _picked(codes, size, places, NOT_SENT), name if is_first else None
            own.vectors[self._symbols[name]] = Sent(codes, decoded, centre, reach, traced_as, clipped, outermost)
        return unpacked

    def slider(self, history: History) -> dict[str, Any]:
        """Returns the slider's data for report.js, with as many of the kept rounds as fit in `page_bytes`."""
        rounds = list(self.by_round)
        size = np.mean([len(json.dumps(self._stop(k, history), separators=(",", ":"))) for k in spread(rounds, 8)])
        most = max(4, int((self._page_bytes - len(self._bits)) / size))
        traced = [k for k in rounds if k in history.states]
        stops = {*spread(rounds if len(rounds) <= most else traced or rounds, most), *rounds[-2:]}
        names = shortened([self.run.header.names[agent] for agent in self.agents], 40)
        return {
            "rounds": self.rounds,
            "command": f"qdpd inspect {quoted(str(self.run.path.resolve()))} --format jsonl --rounds",
            "bits": self._bits[:-1].decode(),
            "agents": [(agent + 1, name) for agent, name in zip(self.agents, names, strict=True)],
            "coordinates": shortened(history.coordinates, 40),
            "vectors": list(self.sizes)[:_MOST_VECTORS],
            "levels": None if self.is_float else self.layout.levels,
            "stops": [self._stop(k, history) for k in sorted(stops)],
        }

    def _stop(self, k: int, history: History) -> list[Any]:
        """Returns one slider stop as compact lists: the round, its relative error, each agent's x, cells and frames."""
        state, agents = history.states.get(k), []
        for place, own in enumerate(self.by_round[k]):
            vectors = (own.vectors.get(symbol) for symbol in list(self.sizes)[:_MOST_VECTORS])
            cells = [sent and self._cells(sent, place, state) for sent in vectors]
            agents.append([state and [_short(value) for value in state.x[place]], cells, own.frames])
        return [k, state and _short(state.relative_error, 3), agents]

    def _cells(self, sent: Sent, place: int, state: State | None) -> list[Any]:
        """Returns a cell for each displayed coordinate, or None for a coordinate that the stream does not carry.

        A cell has the code, the decoded value, the centre, the reach, the value's position in the range (−1 to 1), and
        1 if the code was clipped. The log counts clipping only per frame, so it is inferred from the outermost codes.
        """
        cells, top = [], self.layout.levels - 1
        values = state.sent[sent.traced_as][place] if state and sent.traced_as else np.nan
        with np.errstate(all="ignore"):
            within = (values - sent.centre) / sent.reach
        for index, code in enumerate(sent.codes.tolist()):
            is_outside = sent.clipped == sent.outermost or abs(within[index]) > 1 + 1 / top
            cell = [None if self.is_float or code == NOT_SENT else code, _short(sent.decoded[index])]
            cell += [_short(sent.centre[index], 6), _short(sent.reach[index], 3), _short(within[index], 3)]
            cell.append(int(sent.clipped > 0 and code in (0, top) and is_outside))
            cells.append(cell if self._places[place][index] >= 0 else None)
        return cells


def _short(value: float, digits: int = 9) -> float | None:
    return float(f"{value:.{digits}g}") if isfinite(value) else None


def _label(excerpt: Excerpt, symbol: str) -> str:
    return captions(list(excerpt.sizes), 14)[list(excerpt.sizes).index(symbol)]


def _first_entry(excerpt: Excerpt, symbol: str) -> str:
    return _label(excerpt, symbol) + (" (one entry)" if excerpt.sizes[symbol] > 1 else "")


def codes_figures(excerpt: Excerpt) -> dict[str, Figure]:
    """Returns every figure of the codes that applies to the run, keyed by file name."""
    if excerpt.is_float:
        return {"codes": panel(_draw_float_bits, excerpt)}
    openings = zip(("codes", "codes-2"), excerpt.sizes, strict=False)
    figures = {name: panel(_draw_opening, excerpt, symbol) for name, symbol in openings}
    figures["code-shares"] = panel(_draw_shares, excerpt)
    reaches = {symbol: _median_reach(excerpt, symbol) for symbol in list(excerpt.sizes)[: len(COLOURS)]}
    if not np.isnan(list(reaches.values())).all():
        figures["range"] = panel(_draw_reach, excerpt, reaches)
    return figures


def _draw_opening(axes: Axes, excerpt: Excerpt, vector: str) -> None:
    rounds, levels = min(excerpt.rounds, OPENING_ROUNDS), excerpt.layout.levels
    sent = [[own.vectors.get(vector) for own in excerpt.by_round[k]] for k in range(rounds)]
    codes = np.array([[own.codes[0] if own else NOT_SENT for own in agents] for agents in sent]).T
    codes = np.where(codes == NOT_SENT, np.nan, codes)
    # With many levels most codes lie near the centre, and the full scale would show nothing.
    centre = (levels - 1) / 2
    reach, distances = centre, np.abs(codes[np.isfinite(codes)] - centre)
    if levels > 9 and len(distances):
        reach = min(centre, np.ceil(np.quantile(distances, 0.9)) + centre % 1)
    reach = max(reach, 0.5)
    label = "code"
    if levels > _MOST_LEVELS_IN_FULL:
        codes, centre, label = codes - levels // 2, centre - levels // 2, "code, counted from the middle"
    colours = colormaps["RdBu_r"](np.linspace(0.1, 0.9, int(min(2 * reach + 1, 255))))
    scale = ListedColormap(colours).with_extremes(bad=_SILENT)
    image = axes.imshow(
        codes, scale, aspect="auto", interpolation="nearest", vmin=centre - reach - 0.5, vmax=centre + reach + 0.5
    )
    label = f"{label} (grey: not sent)" if np.isnan(codes).any() else label
    colour_bar(axes, image, label, ticks=MaxNLocator(6, integer=True), extend="both" if reach < centre else "neither")
    axes.set_yticks(range(len(excerpt.agents)), agent_captions(excerpt.run, excerpt.agents, 12), size=SMALL)
    title(axes, f"Codes of {_first_entry(excerpt, vector)} in rounds 0 to {rounds - 1}")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(xlabel="round", ylabel="agent")


def _draw_shares(axes: Axes, excerpt: Excerpt) -> None:
    shares = excerpt.counts / np.maximum(excerpt.counts.sum(axis=0), 1)
    extent = (0, excerpt.rounds, -0.5, excerpt.layout.levels - 0.5)
    image = axes.imshow(shares, "Blues", aspect="auto", origin="lower", interpolation="nearest", extent=extent, vmin=0)
    colour_bar(axes, image, "share of the codes sent", format=PercentFormatter(1))
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    title(axes, "Share of each code over the run")
    axes.set_ylabel("code")
    rounds_axis(axes, excerpt.rounds)


def _median_reach(excerpt: Excerpt, vector: str) -> Floats:
    """Returns the median half width of the vector's range in each kept round, or NaN where it is not known."""
    sent = ([own.vectors.get(vector) for own in agents] for agents in excerpt.by_round.values())
    reaches = ([reach for own in agents if own for reach in own.reach.tolist() if isfinite(reach)] for agents in sent)
    return np.array([np.median(known) if known else np.nan for known in reaches])


def _draw_reach(axes: Axes, excerpt: Excerpt, curves: dict[str, Floats]) -> None:
    rounds = list(excerpt.by_round)
    log_scale(axes, list(curves.values()))
    for (vector, reach), colour, dashes in zip(curves.items(), COLOURS, cycle(("-", "--")), strict=False):
        axes.plot(rounds, positive(reach), dashes, color=colour, linewidth=1.2, label=_label(excerpt, vector))
    title(axes, "The quantizer's range")
    axes.set_ylabel("half its width (median)")
    rounds_axis(axes, excerpt.rounds, logarithmic=settles_early(rounds[:-1], next(iter(curves.values()))[:-1]))
    legend(axes)


def _draw_float_bits(axes: Axes, excerpt: Excerpt) -> None:
    """Draws one float64's bits over the rounds. The leading bits settle as the run converges, but are still sent."""
    spoken = (name for agents in excerpt.by_round.values() for name in agents[0].vectors)
    vector = next(spoken, next(iter(excerpt.sizes)))
    rounds = [k for k, agents in excerpt.by_round.items() if vector in agents[0].vectors]
    words = np.array([excerpt.by_round[k][0].vectors[vector].codes[0] for k in rounds], ">i8")
    bits = np.unpackbits(words.view(np.uint8)).reshape(-1, 64).T
    shades = ListedColormap(colormaps["Blues"]([0.06, 0.81]))
    mesh = axes.pcolormesh(
        [*rounds, excerpt.rounds], range(65), bits, cmap=shades, vmin=-0.5, vmax=1.5, rasterized=True
    )
    colour_bar(axes, mesh, "the bit's value", ticks=[0, 1])
    axes.set_yticks([0.5, 6.5, 38], ["sign", "exponent", "fraction"])
    axes.set(ylim=(64, 0), ylabel="bit of the float64")
    title(axes, f"The 64 bits of agent 1's {_first_entry(excerpt, vector)}")
    rounds_axis(axes, excerpt.rounds)
