"""Chooses the rows that are kept for the test, and never reach the standardization or the fit."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..protocol.arrays import Flags
from ..protocol.control.rows import Rows

_PURPOSE = 7
"""Keeps this draw apart from those of a random split or start, which have the same seed."""


def held_out(rows: Rows, share: float, seed: int, agent: int = 0, groups: Sequence[ArrayLike] = ()) -> Flags:
    """One row of each class stays, as does one for each value of each of the `groups`."""
    count = len(rows.target)
    order, may_go = np.random.default_rng([seed, agent, _PURPOSE]).permutation(count), np.ones(count, bool)
    for values in (rows.target if rows.labels else np.zeros(count), *groups):
        may_go[np.unique(np.asarray(values)[order], return_index=True)[1]] = False
    held = np.zeros(count, bool)
    held[order[may_go][::-1][: round(share * count)]] = True
    return held


def split_own(rows: Rows, share: float, seed: int, agent: int) -> tuple[Rows, Rows]:
    """An agent's own table, as the rows to fit and those to test."""
    held = held_out(rows, share, seed, agent)
    return rows.only(np.flatnonzero(~held)), rows.only(np.flatnonzero(held))
