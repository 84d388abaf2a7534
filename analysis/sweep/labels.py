"""What figures call each run: its name, as text; or the label that its case asked for, which may hold mathematics."""

from collections.abc import Mapping, Sequence

from ..figures.names import captions
from ..numerals import compact_name


def figure_labels(labels: Mapping[str, str], most: int, numbers: Sequence[int] = ()) -> list[str]:
    """`labels` is by name, and empty for a run that has none."""
    plain = captions(list(map(compact_name, labels)), most, numbers)
    return [" " * label.startswith("_") + label or text for label, text in zip(labels.values(), plain, strict=True)]
