"""LIBSVM files: a label, then index:value pairs. Parsed here so that a fault names its line."""

import math
import re
from array import array
from itertools import islice
from typing import Any

import numpy as np

from ...protocol.errors import InputError
from ..limits import MAX_DIMENSION
from .cells import check_size
from .numerals import parse_number
from .options import TableOptions
from .sparse import SparseColumns, compressed, stays_sparse
from .table import Table

_SAMPLE_LINE = re.compile(r"\s*[^\s:;]+(\s+qid:\S+)?(\s+-?\d+:[^\s:;]*)+\s*(#.*)?")


def looks_like_libsvm(lines: list[str]) -> bool:
    content = (line for line in lines if len(line.partition("#")[0].split(None, 1)) > 1)
    sample = list(islice(content, 20))
    # A date, a time and commas have the same shape: "2024-05-01 10:30,1,2".
    fitting = [line for line in sample if _SAMPLE_LINE.fullmatch(line) and not re.search(r":\S*,\S*,", line)]
    labelled = [line for line in fitting if not re.match(r"\s*\d+[-/.]\d+[-/.]\d+", line)]
    return 2 * len(labelled) > len(sample)


def libsvm_table(source: str, lines: list[str], options: TableOptions) -> Table:
    """The label, then one column for each index up to the highest, named by the index as written."""
    labels: list[str] = []
    line_numbers: list[int] = []
    counts: list[int] = []
    indices, values = array("q"), array("d")
    for number, line in enumerate(lines, 1):
        words = line.partition("#")[0].split()
        if not words:
            continue
        place = f"{source}, row {number}"
        if ":" in words[0]:
            raise InputError(f"{place}: the row starts with {words[0][:40]!r}. Put its label first.")
        if "," in words[0] and not (options.decimal == "," and parse_number(words[0], ",") is not None):
            raise InputError(
                f"{place}: {words[0][:40]!r} lists several labels, and a row can have only one. Keep one for each "
                'row; or, if the comma is a decimal mark, set problem.decimal = ",".'
            )
        pairs = _parse_pairs(place, words[1:], options)
        labels.append(words[0])
        line_numbers.append(number)
        counts.append(len(pairs))
        indices.extend(pairs)
        values.extend(pairs.values())
    if not indices:
        raise InputError(f"{source} has no index:value pairs. Name another table.")
    positions = np.asarray(indices)
    first = min(int(positions.min()), 1) if options.index_base is None else options.index_base
    last = int(positions.max())
    width, rows = last - first + 1, np.repeat(np.arange(len(labels)), counts)
    columns: Any
    if stays_sparse(len(labels), width, len(values)):
        from scipy.sparse import coo_array

        entries = coo_array((np.asarray(values), (rows, positions - first)), (len(labels), width))
        columns = SparseColumns(compressed(source, entries), (labels,))
    else:
        check_size(source, len(labels), width)
        matrix = np.zeros((width, len(labels)))
        matrix[positions - first, rows] = values
        columns = [*matrix, labels]
    header = [*map(str, range(first, last + 1)), "label"]
    return Table(source, header, columns, line_numbers, width, decimal=options.decimal, indexed=True)


def _parse_pairs(place: str, words: list[str], options: TableOptions) -> dict[int, float]:
    pairs: dict[int, float] = {}
    for word in words:
        name, colon, cell = word.partition(":")
        if name == "qid":
            continue
        if not (colon and name.isdecimal()):
            raise InputError(f"{place}: {word[:40]!r} is not an index:value pair. Correct it.")
        if len(name) > 18 or (index := int(name)) > MAX_DIMENSION:
            raise InputError(
                f"{place}: index {name[:40]} is past the limit of {MAX_DIMENSION:,} features. Renumber them."
            )
        if index == 0 and options.index_base == 1:
            raise InputError(f"{place}: there is an index 0. Set problem.index_base = 0, or leave it out.")
        if index in pairs:
            raise InputError(f"{place}, column {index}: the index occurs twice. Keep one value.")
        value = _parse_value(cell, options.decimal)
        if value is None:
            fix = 'Set problem.decimal = "," if that is its decimal mark.' if "," in cell else "Correct it."
            raise InputError(f"{place}, column {index}: {cell[:40]!r} is not a finite number. {fix}")
        pairs[index] = value
    return pairs


def _parse_value(cell: str, decimal: str | None) -> float | None:
    if decimal == ",":
        return parse_number(cell, ",")
    try:
        value = float(cell)
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in cell else None
