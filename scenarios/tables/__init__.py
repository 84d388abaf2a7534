"""Reads tables as people save them, and deals their rows to the agents.

`sources` picks a reader: `layout` for text and `workbook` sheets, `arrays`, or `libsvm`. Each gives a `Table`, which
`samples` or `parameters` turns into the rows that a cost takes.
"""

from .dealing import deal_and_hold_out, node_order
from .matching import align_columns, matched, merge_labels
from .parameters import read_parameters
from .samples import SPLITS, Dataset, read_dataset, read_samples, read_test
from .table import RawCopyOptions, TableOptions

__all__ = [
    "SPLITS",
    "Dataset",
    "RawCopyOptions",
    "TableOptions",
    "align_columns",
    "deal_and_hold_out",
    "matched",
    "merge_labels",
    "node_order",
    "read_dataset",
    "read_parameters",
    "read_samples",
    "read_test",
]
