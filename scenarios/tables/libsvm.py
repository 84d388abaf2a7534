"""Reads LIBSVM files, whose rows are a label and then index:value pairs, through scikit-learn."""

import io
import re
from array import array
from itertools import islice
from typing import Any

import numpy as np

from ...protocol.errors import InputError
from ..limits import MAX_DIMENSION
from .cells import parse_number
from .table import Column, SparseColumns, Table, TableOptions, check_size, check_sparse_size, stays_sparse

_ROW = re.compile(r"\s*[^\s:;]+(\s+qid:\S+)?(\s+-?\d+:[^\s:;]*)+\s*")
# A date, a time and commas have the same shape: "2024-05-01 10:30,1,2".
_TIMESTAMP = re.compile(r"^\s*\d+[-/.]\d+[-/.]\d+|:\S*,\S*,")


def looks_like_libsvm(text: str) -> bool:
    lines = (line[0].partition("#")[0] for line in islice(re.finditer(".+", text), 1000))
    sample = list(islice((line for line in lines if len(line.split(None, 1)) > 1), 20))
    return 2 * sum(bool(_ROW.fullmatch(line)) and not _TIMESTAMP.search(line) for line in sample) > len(sample)


def libsvm_table(source: str, text: str, options: TableOptions) -> Table:
    """A column for each index up to the highest, named by the index as it is written, and then the label."""
    lines, labels, content = array("q"), list[str](), io.BytesIO()
    for number, line in enumerate(re.finditer("^([^#\n]*)", text, re.MULTILINE), 1):
        if words := line[1].split(None, 1):
            if ":" in words[0] or "," in words[0]:
                _check_label(f"{source}, row {number}", words[0], options)
            pairs = "".join(words[1:]).replace(options.decimal or ".", ".")
            lines.append(number)
            labels.append(words[0])
            # scikit-learn takes only numbers for labels, so it gets a 0 in place of each.
            content.write(f"0 {pairs}\n".encode())
    matrix = _parse(content.getvalue(), options)
    if isinstance(matrix, str):  # scikit-learn wants the indices in order, and not every program writes them so.
        rows = list(map(_in_order, content.getvalue().splitlines()))
        if isinstance(matrix := _parse(b"".join(rows), options), str):
            row = _first_faulty(rows, options)
            comma = ' Set problem.decimal = "," if that is its decimal mark.' if b"," in rows[row] else ""
            raise InputError(f"{source}, row {lines[row]}: {_parse(rows[row], options)}{comma}")
    content.close()
    if not matrix.nnz:
        raise InputError(f"{source} has no index:value pairs. Name another table.")
    first = min(int(matrix.indices.min()), 1) if options.index_base is None else options.index_base
    header = [*map(str, range(first, matrix.shape[1])), "label"]
    matrix = matrix[:, first:]
    columns: list[Column] | SparseColumns = SparseColumns(matrix, (labels,))
    if stays_sparse(len(labels), matrix.shape[1], matrix.nnz):
        check_sparse_size(source, len(labels), matrix.shape[1], matrix.nnz)
    else:
        check_size(source, len(labels), matrix.shape[1])
        columns = [*matrix.toarray().T, labels]
    return Table(source, header, columns, np.array(lines), len(header) - 1, indexed=True)


def _check_label(place: str, label: str, options: TableOptions) -> None:
    if ":" in label:
        raise InputError(f"{place}: the row starts with {label[:40]!r}. Put its label first.")
    if "," in label and not (options.decimal == "," and parse_number(label, ",") is not None):
        raise InputError(
            f"{place}: {label[:40]!r} lists several labels, and a row can have only one. Keep one for each "
            'row; or, if the comma is a decimal mark, set problem.decimal = ",".'
        )


def _in_order(row: bytes) -> bytes:
    pairs = [pair for pair in row.split()[1:] if not pair.startswith(b"qid:")]
    return b" ".join([b"0", *sorted(pairs, key=lambda pair: pair.partition(b":")[0].zfill(20))]) + b"\n"


def _first_faulty(rows: list[bytes], options: TableOptions) -> int:
    """Bisects, since scikit-learn does not say in which row it failed."""
    low, high = 0, len(rows)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if isinstance(_parse(b"".join(rows[low:middle]), options), str) else (middle, high)
    return low


def _parse(content: bytes, options: TableOptions) -> Any:
    """The matrix, with a column for the index 0 too; or else a sentence on what is wrong in some row."""
    from scipy.sparse import csr_array
    from sklearn.datasets import load_svmlight_file

    past_limit = f"an index is past the limit of {MAX_DIMENSION:,} features. Renumber them."
    try:
        matrix = csr_array(load_svmlight_file(io.BytesIO(content), zero_based=True)[0])
    except OverflowError:
        return past_limit
    except ValueError as error:
        return f"{str(error)[:120].rstrip('.')}. After the label, write index:value pairs, each index once."
    if options.index_base == 1 and not matrix.indices.all():
        return "there is an index 0. Set problem.index_base = 0, or leave it out."
    return past_limit if matrix.shape[1] > MAX_DIMENSION + 1 else matrix
