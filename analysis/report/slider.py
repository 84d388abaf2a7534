"""The numbers behind the report's round slider, cut to fit a budget of bytes."""

import json
from collections.abc import Iterator
from itertools import groupby
from math import isfinite
from typing import Any

import numpy as np
from msgspec import Struct

from ...protocol.display import quoted
from ...protocol.stream import Coding, StreamCoder
from ...store.streams import RunStreams
from ..figures.excerpt import MOST_BITS, NOT_SENT, AgentRound, Excerpt, Sent, packed_bits
from ..figures.text import shortened
from ..history import MOST_COORDINATES, History, State, coordinate_names, spread
from ..saved import SavedRun

_MOST_VECTORS = 4


class Slider(Struct, frozen=True, kw_only=True):
    """What report.js reads to show a run round by round."""

    rounds: int
    command: str
    """The command that lists the rounds that the page does not hold."""
    bits: str
    agents: list[tuple[int, str]]
    coordinates: list[str]
    vectors: list[str]
    levels: int | None
    stops: list[list[Any]]
    """The round, its relative error and the agents' cells, for each stop. Lists take less room than objects."""


def _short(value: Any, digits: int = 9) -> float | None:
    return float(f"{value:.{digits}g}") if value is not None and isfinite(value) else None


def _cell(sent: Sent, index: int, value: float | None, is_float: bool) -> list[Any]:
    """Returns the code, the decoded value, the centre, the reach, and the value's place in the range, from −1 to 1."""
    decoded, centre, reach = (None if column is None else float(column[index]) for column in sent[1:])
    place = (value - centre) / reach if value is not None and centre is not None and reach else None
    code = None if is_float or sent.codes[index] == NOT_SENT else int(sent.codes[index])
    return [code, _short(decoded), _short(centre, 6), _short(reach, 3), _short(place, 3)]


def _agent(own: AgentRound, place: int, state: State | None, vectors: list[str], is_float: bool) -> list[Any]:
    cells: list[Any] = []
    for name in vectors:
        sent = own.vectors.get(name)
        values = state.sent[name][place].tolist() if state else [None] * MOST_COORDINATES
        cells.append(sent and [_cell(sent, index, values[index], is_float) for index in range(len(sent.codes))])
    return [state and [_short(value) for value in state.x[place]], cells, own.frames]


def _bits_by_round(run: SavedRun, excerpt: Excerpt, most_bytes: int) -> str:
    """Returns the code bits from round 0 on, as far as they fit. Without decoded values, a whole run often does.

    Semicolons separate the rounds, spaces the agents, and commas their frames.
    """
    if excerpt.schedule.most_bytes > MOST_BITS // 8 or excerpt.layout.is_per_link:
        return ""
    kept = bytearray()
    with run.reading():
        for line in _rounds_as_text(run, excerpt):
            if len(kept) + len(line) > most_bytes:
                break
            kept += f"{line};".encode()
    return kept[:-1].decode()


def _rounds_as_text(run: SavedRun, excerpt: Excerpt) -> Iterator[str]:
    streams, coding = RunStreams(run.header), Coding(None, False, {})
    shown = [streams.first_of_agent[agent] for agent in excerpt.agents]
    coders = {index: StreamCoder(streams.all[index], coding) for index in shown}
    for window in run.wire.windows():
        for k, frames in groupby(streams.sent(window).by_round(shown), lambda entry: entry[1].round):
            if k >= excerpt.rounds:
                return
            texts: dict[int, list[str]] = {index: [] for index in shown}
            for index, frame in frames:
                texts[index].append(packed_bits(frame.data, coders[index].read(frame.data).code_bits))
            yield " ".join(map(",".join, texts.values()))


def slider_data(run: SavedRun, history: History, excerpt: Excerpt, most_bytes: int) -> Slider:
    vectors = list(excerpt.layout.sizes)[:_MOST_VECTORS]

    def stop(k: int) -> list[Any]:
        state = history.states.get(k)
        agents = [_agent(own, place, state, vectors, excerpt.is_float) for place, own in enumerate(excerpt.by_round[k])]
        return [k, state and _short(state.relative_error, 3), agents]

    rounds, bits = list(excerpt.by_round), _bits_by_round(run, excerpt, most_bytes // 2)
    size = np.mean([len(json.dumps(stop(k), separators=(",", ":"))) for k in spread(rounds, 8)])
    most = max(4, int((most_bytes - len(bits)) / size))
    traced = [k for k in rounds if k in history.states]
    names = shortened([run.header.names[agent] for agent in excerpt.agents], 40)
    return Slider(
        rounds=excerpt.rounds,
        command=f"qdpd inspect {quoted(str(run.path.resolve()))} --format jsonl --rounds",
        bits=bits,
        agents=[(agent + 1, name) for agent, name in zip(excerpt.agents, names, strict=True)],
        coordinates=shortened(coordinate_names(run), 40),
        vectors=vectors,
        levels=None if excerpt.is_float else excerpt.layout.levels,
        stops=[stop(k) for k in spread(rounds if len(rounds) <= most else traced or rounds, most)],
    )
