"""Read tables as people save them, and deal their rows to the agents."""

from .align import align_columns
from .classes import merge_labels
from .held_out import matched, read_test
from .nodes import node_order
from .options import TableOptions
from .parameters import read_parameters
from .samples import SPLITS, Dataset, deal_and_hold_out, read_dataset, read_samples

__all__ = [
    "SPLITS",
    "Dataset",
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
