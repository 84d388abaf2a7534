"""Measures the typical size and the curvature of each coupled expression, in one agent's model, at set-up.

Both come from pulling the expression towards a target, with penalties that range over many orders of magnitude.
protocol/couplings.py says how the results scale x.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import inf

import numpy as np
from msgspec.structs import replace

from ...protocol.arrays import Floats
from ...protocol.control.messages import Curvatures
from ...protocol.couplings import Coupling, Couplings
from .conic import Model
from .program import Axes, Solver, rough_scaling

_PENALTIES = 4.0 ** np.arange(-15, 16)
"""The penalties with which an expression is pulled, to measure it. They are relative to the cost's coefficients."""
_WEAK = 1e-10
"""The penalty on the expressions that are not being measured, which might otherwise be unbounded."""
_STRONG = 1e4
"""A penalty that moves any expression that can move. Beyond it, the solver's errors look like moves."""
_MOST_EXCESS = 1e3
"""A sum's terms are taken to be at most this many times the model's constants, though a loose bound may allow more."""
_FAR = 100.0
"""An agent reports where it would put an agreed value of over this size, in case all agents' lie close together."""


def _path(model: Model, solver: Solver) -> Iterator[Floats]:
    """Yields the coupled expressions under each penalty that pulls them towards their centres, weakest first."""
    for penalty in _PENALTIES:
        if (found := solver.pull(penalty, 0.0)).is_solved:
            with np.errstate(all="ignore"):
                values = model.interpret(*solver.unscaled(found))[1]
            yield np.nan_to_num(values)


def measure_sizes(model: Model) -> list[Coupling]:
    """Returns the model's couplings with their sizes. Raises InputError if it is infeasible or unbounded."""
    program, items = model.program(), model.couplings
    layout = Couplings(items)
    if program.blocks is None:
        Solver(program, Axes(layout.centres, layout.sizes, layout.sizes, layout.is_limit), 1.0).check()
        return items
    scaling = rough_scaling(program)
    units = np.asarray(program.S @ scaling.columns)
    solver = Solver(program, Axes(layout.centres, units, units, layout.is_limit), None, scaling)
    solver.check()
    path = np.reshape(list(_path(model, solver)), (-1, len(units)))
    parts = ((item, layout.owner == index) for index, item in enumerate(items))
    return [_with_size(item, path[:, own], units[own]) for item, own in parts]


def measure_curvatures(model: Model, couplings: Sequence[Coupling]) -> Curvatures:
    """Measures each coupling's curvature, over one of its common sizes from the uncoupled optimum.

    An optimum that is more than a size from the centre counts as being that far.
    """
    layout = Couplings(couplings)
    solver = Solver(model.program(), Axes(layout.centres, layout.sizes, layout.sizes, layout.is_limit), None)
    alone = next(_path(model, solver), layout.centres)
    start = ((alone - layout.centres) / layout.sizes).clip(-1, 1)
    inwards, values = np.where(layout.is_limit | (start >= 0), -1.0, 1.0), []
    for index, item in enumerate(couplings):
        step = inwards * (own := layout.owner == index)
        if item.kind == "limit" and (excess := own * start * (start > 0.05)).any():
            step = -excess  # Only the entries that exceed their limit will have to move.
        penalty = _half_penalty(solver, start, step) or _half_penalty(solver, start, -step)
        values.append(penalty * solver.cost_unit / item.size**2)
    return Curvatures(values, solver.coefficient)


def _with_size(item: Coupling, path: Floats, units: Floats) -> Coupling:
    """Gives a coupling its size from its `path`. The entries' sizes are in proportion to their `units`."""
    if (knee := _knee((path / units).clip(-1 if item.kind == "limit" else -inf))) is None:
        return item.with_sizes(units)
    typical = np.abs(path[knee] / units).clip(max=inf if item.kind == "agree" else _MOST_EXCESS)
    # One entry's slack in a limit says nothing of the other entries.
    shared = np.where((item.kind == "limit") & (path[knee] < 0), typical.clip(max=1.0), typical).max()
    item = item.with_sizes(units * np.maximum(typical, shared) * (typical > 1e-7))
    return replace(item, centre=tuple(path[0].tolist())) if item.kind == "agree" and item.size > _FAR else item


def _knee(path: Floats) -> int | None:
    """Returns the place on the path of an expression, under growing penalties, where it has its typical size.

    The uncoupled optimum will not do, since a utility such as log(x) has none, or one at a distant bound. But once the
    pull has about the strength of the cost's own slope, each move is a quarter of the one before. The result is a
    place just before that. It is None if the path starts so, as it does for a linear cost with no bound.
    """
    moves = [np.abs(y - following).max() for y, following in pairwise(path)]
    for place, (move, following) in enumerate(pairwise(moves)):
        if move > max(0.01 * np.abs(path[place]).max(), 1e-7) and following < 0.3 * move:
            return place - 2 if place >= 2 else None
    return len(path) - 1 if len(path) else None


def _half_penalty(solver: Solver, start: Floats, step: Floats) -> float:
    """Returns the greatest penalty that moves y less than half as far along `step` as any penalty does.

    It is 0 for an expression that is fixed by constraints, or that moves at no cost, and so shows no curvature.
    """
    own, moves = step != 0, [0.0]
    for penalty in _PENALTIES[_PENALTIES < _STRONG]:
        found = solver.pull(np.where(own, penalty, _WEAK), start + step)
        way = ((found.y - start)[own] / step[own]).clip(0)
        moves.append(float(np.sqrt(np.mean(way**2))) if found.is_solved else moves[-1])
        if moves[-1] > 0.9:
            break
    below = [place for place, move in enumerate(moves) if move < moves[-1] / 2]
    return float(_PENALTIES[below[-1] - 1]) if moves[-1] > 0.01 and below[-1] > 2 else 0.0
