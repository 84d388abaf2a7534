"""Reads LIBSVM files, whose rows are a label and then index:value pairs, through scikit-learn."""

import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from ...protocol.errors import InputError
from ..schema import MAX_DIMENSION
from .cells import parse_number
from .table import Table, TableOptions, check_size, tidy

_ROW = re.compile(r"\s*[^\s:;]+(\s+qid:\S+)?(\s+-?\d+:[^\s:;]*)+\s*")
# A date, a time and commas have the same shape: "2024-05-01 10:30,1,2".
_TIMESTAMP = re.compile(r"^\s*\d+[-/.]\d+[-/.]\d+|:\S*,\S*,")


def looks_like_libsvm(text: str) -> bool:
    sample = [row for _, row in islice(_rows(text), 1000) if len(row.split(None, 1)) > 1][:20]
    return 2 * sum(bool(_ROW.fullmatch(row)) and not _TIMESTAMP.search(row) for row in sample) > len(sample)


def libsvm_table(source: str, text: str, options: TableOptions) -> Table:
    """Returns a table with a column for each index up to the highest, named as in the file, and then the label."""
    import pandas as pd

    parsed = _parse(text.encode(), options)
    matrix, labels = _parse_tidied(source, text, options) if isinstance(parsed, str) else parsed
    if not matrix.nnz:
        raise InputError(f"{source} has no index:value pairs. Name another table.")
    first = options.index_base if isinstance(options.index_base, int) else min(int(matrix.indices.min()), 1)
    matrix, start = matrix[:, first:], 1 if options.index_base == "mixed" else first
    header = [*map(str, range(start, start + matrix.shape[1])), "label"]
    check_size(source, len(labels), matrix.shape[1], matrix.nnz)
    frame = tidy(pd.DataFrame(labels), np.fromiter((line for line, _ in _rows(text)), np.int64))
    return Table(source, header, frame.set_axis([matrix.shape[1]], axis=1), matrix, matrix.shape[1], indexed=True)


def _rows(text: str) -> Iterator[tuple[int, str]]:
    """Returns the number and the text of each line that holds more than a comment."""
    lines = enumerate(re.finditer("^[^#\n]*", text, re.MULTILINE), 1)
    return ((number, row) for number, line in lines if (row := line[0].strip()))


def _parse_tidied(source: str, text: str, options: TableOptions) -> tuple[Any, Any]:
    """Reads what scikit-learn does not: labels that are text, decimal commas, and indices out of order."""
    lines, labels, rows = [], [], []
    for line, row in _rows(text):
        label, *pairs = row.split()
        _check_label(f"{source}, row {line}", label, options)
        pairs = sorted((pair for pair in pairs if pair[:4] != "qid:"), key=lambda pair: pair.split(":")[0].zfill(20))
        lines.append(line)
        labels.append(label)
        rows.append(f"0 {' '.join(pairs)}\n".replace(options.decimal or ".", ".").encode())
    if not isinstance(parsed := _parse(b"".join(rows), options), str):
        return parsed[0], labels
    low, high = 0, len(rows)
    while high - low > 1:  # scikit-learn does not say in which row it failed.
        middle = (low + high) // 2
        low, high = (low, middle) if isinstance(_parse(b"".join(rows[low:middle]), options), str) else (middle, high)
    comma = ' Set problem.decimal = "," if that is its decimal mark.' if b"," in rows[low] else ""
    raise InputError(f"{source}, row {lines[low]}: {_parse(rows[low], options)}{comma}")


def _check_label(place: str, label: str, options: TableOptions) -> None:
    if ":" in label:
        raise InputError(f"{place}: the row starts with {label[:40]!r}. Put its label first.")
    if "," in label and not (options.decimal == "," and parse_number(label, ",") is not None):
        raise InputError(
            f"{place}: {label[:40]!r} lists several labels, and a row can have only one. Keep one for each "
            'row; or, if the comma is a decimal mark, set problem.decimal = ",".'
        )


def _parse(content: bytes, options: TableOptions) -> tuple[Any, Any] | str:
    """Returns the matrix, whose first column is index 0, and the labels. On failure it returns a message."""
    from scipy.sparse import csr_array
    from sklearn.datasets import load_svmlight_file

    past_limit = f"an index is past the limit of {MAX_DIMENSION:,} features. Renumber them."
    try:
        matrix, labels = load_svmlight_file(io.BytesIO(content), zero_based=True)
    except OverflowError:
        return past_limit
    except ValueError as error:
        return f"{str(error)[:120].rstrip('.')}. After the label, write index:value pairs, each index once."
    if options.index_base == 1 and not matrix.indices.all():
        return "there is an index 0. Set problem.index_base = 0, or leave it out."
    return past_limit if matrix.shape[1] > MAX_DIMENSION + 1 else (csr_array(matrix), labels)
