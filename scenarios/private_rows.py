"""Reads an agent's private table, tests whether a run would reveal its rows, and computes its fingerprint.

docs/privacy.md lists what an agent sends, and explains the test that is made here.
"""

import hmac
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..agent.build import cost_kind
from ..agent.costs.conic import PROGRAM
from ..agent.problem import split_own
from ..protocol.arrays import Floats
from ..protocol.control.rows import Rows
from ..protocol.errors import InputError
from ..protocol.plan import ProblemSpec
from ..protocol.serialization import dumps
from .files import Notice, counted, discard
from .tables.datasets import table_options
from .tables.parameters import read_parameters
from .tables.samples import read_dataset

LEAST_ROWS = 10
"""The fewest rows deemed private. It is a heuristic: gradients at many points reveal more than the Gram matrix does."""
_MOST_LEVERAGE = 1 - 1e-4
"""Above this leverage, the Gram matrix reveals a row to within 1% of the spread of the other rows."""
_MOST_COLUMNS = 1000
"""The leverages of a wider table would take too long to compute."""
_BLOCK_ROWS = 10_000
_KEY_BYTES = 32


def read_private_rows(path: Path, spec: ProblemSpec, notice: Notice = discard) -> Rows:
    """Reads an agent's own table with the table keys of the coordinator's scenario."""
    if spec.cost.name == PROGRAM:
        raise InputError("In this run the coordinator gives each agent its part of the problem. Leave out --data.")
    kind, options = cost_kind(spec.cost), table_options(spec.table)
    if not kind.columns:
        return read_dataset(path, Path(), options, kind.most_classes, notice=notice, absent=notice).rows
    rows = read_parameters(path, Path(), options, kind.columns, kind.optional_columns, notice=notice, absent=notice)[0]
    if len(rows.features) != 1:
        raise InputError(f"{path} has {len(rows.features)} rows. Keep only this agent's own.")
    return rows


def disclosure(rows: Rows, spec: ProblemSpec, agent: int) -> str | None:
    """Returns the reason why some rows could be reconstructed from what the agent would send, or None."""
    if spec.held_out:
        rows = split_own(rows, spec.held_out, spec.seed, agent)[0]
    if (count := len(rows.target)) < LEAST_ROWS:
        return f"it has only {counted(count, 'row')} to fit, which is fewer than {LEAST_ROWS}"
    if spec.batch and spec.batch < LEAST_ROWS:
        return f"with problem.batch = {spec.batch}, each gradient is of fewer than {LEAST_ROWS} rows"
    table, names = _distinct_rows(rows)
    non_zeros = np.asarray((table != 0).sum(axis=0))
    if table.shape[0] <= np.count_nonzero(non_zeros):
        return f"it has only {counted(table.shape[0], 'different row')}, too few for its {len(rows.columns):,} columns"
    if (alone := np.flatnonzero(non_zeros == 1)).size:
        return f"only one of its different rows has {names[alone[0]]}"
    table = table[:, np.flatnonzero(non_zeros)]
    if table.shape[1] <= _MOST_COLUMNS and _leverages(table).max() > _MOST_LEVERAGE:
        return "one row stands apart from all the others, in a column or a combination of columns"
    return None


def _distinct_rows(rows: Rows) -> tuple[Any, list[str]]:
    """Returns the table whose Gram matrix an agent reveals, without repeated rows, and a phrase for each column.

    The table holds the features, the target or an indicator of each class, and a column of ones. It is sparse if the
    rows are.
    """
    names = [f"a value in the column {name!r}" for name in rows.columns]
    names += [f"the class {label!r}" for label in rows.labels] or ["a target that is not 0"]
    targets = rows.target[:, None] == np.arange(len(rows.labels)) if rows.labels else rows.target[:, None]
    rest = np.column_stack([targets, np.ones(len(targets))])
    table: Any
    if rows.sparse:
        from scipy.sparse import csr_array, hstack

        table = hstack([rows.as_sparse(), csr_array(rest)], format="csr")
    else:
        table = np.hstack([rows.features, rest])
    # Equal rows, and in practice only those, have equal sums under random weights.
    weights = np.random.default_rng(0).uniform(1, 2, table.shape[1]) / _column_sizes(table)
    first = np.unique((table * weights).sum(axis=1), return_index=True)[1]
    return table[first], names


def _column_sizes(table: Any) -> Floats:
    sizes: Floats = np.asarray(abs(table).sum(axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def _leverages(table: Any) -> Floats:
    """Returns the diagonal of the hat matrix Z(ZᵀZ)⁺Zᵀ, for a table Z whose last column is all ones.

    A row's leverage is 1 if some combination v of the columns is 1 in that row and 0 in all others. Then ZᵀZv is the
    row itself.
    """
    if isinstance(table, np.ndarray):  # Without centering, a column of timestamps would look constant.
        table = np.column_stack([table[:, :-1] - table[:, :-1].mean(axis=0), table[:, -1]])
    scaled = table * (1 / _column_sizes(table))
    if not isinstance(scaled, np.ndarray):
        scaled = scaled.tocsr()
    gram = scaled.T @ scaled
    values, vectors = np.linalg.eigh(gram if isinstance(gram, np.ndarray) else gram.toarray())
    kept = values > 1e-13 * values[-1]
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    blocks = (scaled[start : start + _BLOCK_ROWS] @ whitening for start in range(0, scaled.shape[0], _BLOCK_ROWS))
    return np.concatenate([(block**2).sum(axis=1) for block in blocks])


def machine_key(path: Path) -> bytes:
    """Returns the secret with which this user fingerprints private rows. It is made on first use, and is never sent."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists() or not path.stat().st_size:
            # Concurrent commands may each append a key. All of them then use the first one in the file.
            with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(os.urandom(_KEY_BYTES))
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot keep a key in {path}: {error.strerror}. Name another --key-file.") from None
    if len(content) % _KEY_BYTES:
        raise InputError(f"{path} is not a key that qdpd made. Give --key-file a copy of one, or a new name.")
    return content[:_KEY_BYTES]


def fingerprint(rows: Rows, key: bytes) -> str:
    """Returns "<key name>:<HMAC of the rows>". Without the key, nobody can test a guess of the rows against it."""
    name = hmac.digest(key, b"name", "sha256").hex()[:8]
    return f"{name}:{hmac.digest(key, dumps(asdict(rows)), 'sha256').hex()}"


def key_name(fingerprint: str | None) -> str:
    """Returns the name of the key that made this fingerprint, or an empty string if it has none."""
    return (fingerprint or "").rpartition(":")[0]
