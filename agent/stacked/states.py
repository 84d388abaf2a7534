"""Converts between the agents' separate states, as a checkpoint holds them, and one state of arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def stack(values: Sequence[Any]) -> Any:
    """Numbers and vectors become the rows of an array. Anything else, such as a flow's memory, stays a list."""
    if all(value is None for value in values):
        return None
    if all(isinstance(value, int | float | np.ndarray) for value in values):
        return np.array(values).reshape(len(values), -1)
    return list(values)


def unstack(value: Any, agents: int, on_floats: bool) -> Sequence[Any]:
    if isinstance(value, np.ndarray):
        rows: Sequence[Any] = value.ravel().tolist() if on_floats else list(value)
        return rows
    return value if isinstance(value, list) else [value] * agents


def stack_dicts(dicts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {key: stack([state[key] for state in dicts]) for key in dicts[0]}


def unstack_dict(stacked: dict[str, Any], agents: int, on_floats: bool) -> list[dict[str, Any]]:
    columns = [unstack(value, agents, on_floats) for value in stacked.values()]
    return [dict(zip(stacked, row, strict=True)) for row in zip(*columns, strict=True)] or [{}] * agents


def stack_range(states: Sequence[Sequence[Any] | None]) -> tuple[Any, ...] | None:
    return None if states[0] is None else tuple(map(stack, zip(*filter(None, states), strict=True)))


def unstack_range(state: tuple[Any, ...] | None, agents: int, on_floats: bool) -> list[Any]:
    if state is None:
        return [None] * agents
    return list(zip(*(unstack(value, agents, on_floats) for value in state), strict=True))


def by_channel(ranges: Sequence[Any], exchanges: list[list[str]]) -> dict[str, Any]:
    """Splits a range's state for each exchange, in which the channels are stacked, into one for each channel."""
    return {
        name: state and tuple(value[place] if isinstance(value, np.ndarray) else value for value in state)
        for state, names in zip(ranges, exchanges, strict=True)
        for place, name in enumerate(names)
    }


def by_exchange(ranges: dict[str, Any], exchanges: list[list[str]]) -> list[Any]:
    def joined(*values: Any) -> Any:
        return np.array(values) if isinstance(values[0], np.ndarray) else values[0]

    return [ranges[names[0]] and tuple(map(joined, *(ranges[name] for name in names))) for names in exchanges]
