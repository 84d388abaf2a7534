"""Which column of a table of samples is the target, which are features, and whether each can serve as such."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ...protocol.errors import InputError
from ..text import listing
from .gaps import is_gap
from .numerals import cell_text
from .options import TableOptions
from .table import Table, name_key

_TARGET_NAMES = ("target", "label", "y", "class")


@dataclass(frozen=True)
class Roles:
    target: int
    features: list[int]
    categorical: list[int]
    """Those of the features that are to be encoded."""
    ignored: list[int]


def find_roles(table: Table, options: TableOptions, group: int | None) -> Roles:
    """`group` is the column by which rows are dealt."""
    if options.categorical and table.indexed:
        raise InputError(f"{table.source} is a LIBSVM file, whose features are numbers. Remove problem.categorical.")
    ignored = table.find_all(options.ignore, "problem.ignore")
    categorical = [each for each in table.find_all(options.categorical, "problem.categorical") if each not in ignored]
    left_out = {group, *ignored} - set(categorical)
    used = [position for position in range(len(table.columns)) if position not in left_out]
    target = _target_column(table, options, [position for position in used if position not in categorical])
    features = [position for position in used if position != target]
    if target is None or not features:
        fix = "Name the mark between its cells with problem.delimiter."
        if len(table.columns) > 1:
            fix = "Leave a column for each: check problem.ignore, problem.categorical and problem.split."
        raise InputError(
            f"{table.source} needs a feature and a target, but has only the columns {listing(table.names)}. {fix}"
        )
    if target in categorical:
        raise InputError(
            f"{table.source}: {table.column_name(target)} is the target, and problem.categorical is for features. "
            "Take it out of problem.categorical."
        )
    table.check_distinct(used if table.target is None else features)
    return Roles(target, features, categorical, ignored)


def check_text(table: Table, roles: Roles, classes: int) -> None:
    """Refuses all columns of text at once, with the keys that would make the table usable."""
    numeric = [position for position in roles.features if position not in roles.categorical]
    texts = [position for position in numeric + [roles.target] * (not classes) if _holds_words(table, position)]
    if not texts:
        return
    first = texts[0]
    row = next(row for row, cell in enumerate(table.columns[first]) if not is_gap(cell_text(cell)))
    label = next(_two_valued(table, texts), None) if classes == 2 else None
    if label is not None and len(_distinct(table, roles.target)) > 2:
        raise InputError(
            f"{table.source}: {table.column_name(label)} holds two classes, but the target is taken to be "
            f"{table.column_name(roles.target)}. Set problem.target = {table.key([label])}."
        )
    them = "it" if len(texts) == 1 else "them"
    fix = "The column holds text. " if len(texts) == 1 else f"{len(texts)} columns hold text. "
    ignore = f"problem.ignore = {table.key(sorted([*roles.ignored, *texts]))}"
    encode = f"problem.categorical = {table.key(sorted([*roles.categorical, *texts]))}"
    if roles.target in texts:
        fix += (
            f"The target, {table.column_name(roles.target)}, must hold numbers: name another with problem.target, "
            f'or for classes use the cost "logistic" or "softmax". '
            f"Leave text out with {ignore}, or encode it with {encode}."
        )
    else:
        fix += f"Encode {them} with {encode}, or leave {them} out with {ignore}."
        if label is not None:
            fix += f" If {table.column_name(label)} is the class, set problem.target = {table.key([label])}."
        elif len(texts) == 1:
            fix += " problem.split can deal rows by it."
    raise table.bad_cell(row, first, cell_text(table.columns[first][row]), fix)


def target_fix(table: Table, roles: Roles) -> str:
    """For a target that has too many classes."""
    for position in _two_valued(table, [each for each in roles.features if each not in roles.categorical]):
        if not table.indexed:
            name, key = table.column_name(position), table.key([position])
            return f"Keep two classes; or if {name} is the class, set problem.target = {key}."
    return "Keep two classes." if table.indexed else "Name another column with problem.target, or keep two classes."


def _target_column(table: Table, options: TableOptions, free: list[int]) -> int | None:
    if options.target is not None and not table.indexed:
        return table.find(options.target, "problem.target")
    if table.target is not None:
        return table.target
    called = [position for position in free if name_key(table.names[position]) in _TARGET_NAMES]
    return called[0] if len(called) == 1 else free[-1] if free else None


def _holds_words(table: Table, position: int) -> bool:
    return table.is_text(position) and not all(is_gap(cell_text(cell)) for cell in table.columns[position])


def _distinct(table: Table, position: int) -> set[str]:
    cells = {cell_text(cell) for cell in set(table.columns[position])}
    return {cell for cell in cells if not is_gap(cell, among_labels=True)}


def _two_valued(table: Table, positions: Sequence[int]) -> Iterator[int]:
    return (position for position in positions if len(_distinct(table, position)) == 2)
