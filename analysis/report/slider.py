"""The numbers behind the report's round slider, cut to fit a budget of bytes."""

import json
from math import isfinite
from typing import Any

import numpy as np

from ...protocol.quoting import quoted
from ..figures.names import shortened
from ..figures.tape import NOT_SENT, Sent, Tape, Turn
from ..history import MOST_COORDINATES, History, State, coordinate_names, spread
from ..saved import SavedRun
from .reel import reel

_MOST_VECTORS = 4


def _short(value: Any, digits: int = 9) -> float | None:
    return float(f"{value:.{digits}g}") if value is not None and isfinite(value) else None


def _cell(sent: Sent, index: int, value: float | None, is_float: bool) -> list[Any]:
    """Code, decoded value, centre, reach, and where the value lay: from −1 to 1 within the range."""
    decoded, centre, reach = (None if column is None else float(column[index]) for column in sent[1:])
    place = (value - centre) / reach if value is not None and centre is not None and reach else None
    code = None if is_float or sent.codes[index] == NOT_SENT else int(sent.codes[index])
    return [code, _short(decoded), _short(centre, 6), _short(reach, 3), _short(place, 3)]


def _agent(turn: Turn, place: int, state: State | None, vectors: list[str], is_float: bool) -> list[Any]:
    cells: list[Any] = []
    for name in vectors:
        sent = turn.vectors.get(name)
        values = state.sent[name][place].tolist() if state else [None] * MOST_COORDINATES
        cells.append(sent and [_cell(sent, index, values[index], is_float) for index in range(len(sent.codes))])
    return [state and [_short(value) for value in state.x[place]], cells, turn.frames]


def slider_data(run: SavedRun, history: History, tape: Tape, most_bytes: int) -> dict[str, Any]:
    vectors = list(tape.layout.sizes)[:_MOST_VECTORS]

    def stop(k: int) -> list[Any]:
        state = history.states.get(k)
        agents = [_agent(turn, place, state, vectors, tape.is_float) for place, turn in enumerate(tape.turns[k])]
        return [k, state and _short(state.relative_error, 3), agents]

    rounds, bits = list(tape.turns), reel(run, tape, most_bytes // 2)
    size = np.mean([len(json.dumps(stop(k), separators=(",", ":"))) for k in spread(rounds, 8)])
    most = max(4, int((most_bytes - len(bits)) / size))
    traced = [k for k in rounds if k in history.states]
    names = shortened([run.header.names[agent] for agent in tape.agents], 40)
    return {
        "rounds": tape.rounds,
        "command": f"qdpd inspect {quoted(str(run.path.resolve()))} --format jsonl --rounds",
        "reel": bits,
        "agents": [[agent + 1, name] for agent, name in zip(tape.agents, names, strict=True)],
        "coordinates": shortened(coordinate_names(run), 40),
        "vectors": vectors,
        "levels": None if tape.is_float else tape.layout.levels,
        "stops": [stop(k) for k in spread(rounds if len(rounds) <= most else traced or rounds, most)],
    }
