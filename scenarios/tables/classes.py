"""Which class is which."""

from collections.abc import Iterable, Sequence

from ...protocol.errors import InputError
from ..text import listing
from .numerals import canonical, sort_labels, unquoted

_SIGNS = {"-": "-1", "−": "-1", "+": "1"}


def sort_classes(labels: Iterable[str]) -> list[str]:
    """Distinct labels, in the order of what stands inside any quotation marks.

    They keep their spelling, since a run folder knows its classes by it.
    """
    inside = {label: canonical(unquoted(label)) for label in labels}
    if _SIGNS.keys() >= set(inside.values()):
        inside = {label: _SIGNS[sign] for label, sign in inside.items()}
    rank = {label: place for place, label in enumerate(sort_labels(inside.values()))}
    return sorted(inside, key=lambda label: (rank[inside[label]], label))


def merge_labels(labels: Sequence[Sequence[str]], most: int = 2) -> tuple[str, ...]:
    """The classes over all agents, in sorted order. Of two, the last is +1."""
    classes = sort_classes(canonical(label) for own in labels for label in own)
    if not 2 <= len(classes) <= most or len({canonical(unquoted(label)) for label in classes}) != len(classes):
        more = ' For more classes, set problem.cost = "softmax".' * (len(classes) > most == 2)
        wanted = f"2 to {most:,}" if most > 2 else "two"
        raise InputError(
            f"Classification needs {wanted} classes, but the agents' data hold {len(classes)}: "
            f"{listing(classes)}. Check problem.target, and spell each class alike everywhere.{more}"
        )
    return tuple(classes)
