"""Turns a table of samples into features and a target: the columns' roles, gaps, categories and classes.

Throughout, `classes` is the largest number of classes that the target may have, or 0 if the target is a number.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.control.rows import Rows, SparseMatrix
from ...protocol.errors import InputError, suggestion
from ..files.text import Notice, counted, discard, listing
from ..schema import MAX_TABLE_CELLS
from .cells import is_number, sort_labels
from .matching import JOIN, align_columns, merge_labels, sort_classes
from .sources import find_parts, load_table, load_tables
from .table import Column, Gaps, Table, TableOptions, check_size, check_sparse_size, name_key, stays_sparse

SPLITS = ("order", "random", "sorted", "dirichlet", "files")
_TARGET_NAMES = ("target", "label", "y", "class")
_INDEX_NAMES = ("rownames", "rowname", "row.names")
_FEW_CLASSES = 20


@dataclass(frozen=True)
class Dataset:
    """All that a run uses of a table, before its rows are dealt to the agents. A run folder stores exactly this."""

    rows: Rows
    source: str = "problem.data"
    """What messages call it."""
    owners: tuple[str, ...] = ()
    """For each row, the name of the agent that it belongs to, if a column says so."""
    owner_column: str = ""
    sizes: tuple[int, ...] = ()
    """If each agent has a table of its own: the number of rows of each, in the order in which they are stacked."""


@dataclass(frozen=True)
class _Roles:
    """The positions of a table's columns, by what they are used for."""

    target: int
    features: list[int]
    categorical: list[int]
    """Those of the features that are encoded one-hot."""
    ignored: list[int]


def read_samples(
    data: object, base: Path, options: TableOptions, *, classes: int, notice: Notice = discard, private: bool = False
) -> Rows:
    """Reads one whole table. Several files are stacked."""
    return read_dataset(data, base, options, classes, "order", notice, private=private).rows


def read_dataset(
    data: object,
    base: Path,
    options: TableOptions,
    classes: int,
    split: str,
    notice: Notice = discard,
    *,
    private: bool = False,
) -> Dataset:
    parts, per_agent = find_parts(data, base)
    tables = load_tables(parts, options, notice, private)
    if per_agent or split == "files":
        shares = [_to_dataset(table, own, classes, None, notice).rows for table, own in tables]
        rows = stacked(_aligned(shares, classes, bool(options.categorical)))
        return Dataset(rows, sizes=tuple(len(share.target) for share in shares))
    table, options = tables[0]
    owner = None
    if _splits_by_column(table, split):
        if not split.startswith("column:") and not table.matches(split):
            raise InputError(
                f"problem.split is {split!r}, which is neither a way to split nor a column of {table.source}. "
                + suggestion(split, [*SPLITS, *table.names])
            )
        owner = table.find(split.removeprefix("column:"), "problem.split")
    return _to_dataset(table, options, classes, owner, notice)


def read_test(data: object, base: Path, options: TableOptions, split: str, classes: int, notice: Notice) -> Rows:
    """Reads `problem.test`, which may have or lack the columns that are ignored or that deal the rows."""
    try:
        first = load_table(find_parts(data, base)[0][0], options)
        names = [name for name in options.ignore if not first.lacks(name)]
        if _splits_by_column(first, split):
            encoded = first.find_all(options.categorical, "problem.categorical")
            names += [first.names[at] for at in first.matches(split.removeprefix("column:")) if at not in encoded]
        return read_samples(data, base, replace(options, ignore=tuple(names)), classes=classes, notice=notice)
    except InputError as error:
        raise InputError(f"In problem.test: {str(error).replace('problem.data', 'the table')}") from None


def stacked(shares: Sequence[Rows]) -> Rows:
    whole = replace(shares[0], target=np.concatenate([share.target for share in shares]))
    if not any(share.sparse for share in shares):
        return whole.with_matrix(np.concatenate([share.features for share in shares]))
    from scipy.sparse import vstack

    return whole.with_matrix(vstack([share.as_sparse() for share in shares], format="csr"))


def _splits_by_column(table: Table, split: str) -> bool:
    """A column called "dirichlet" wins over that split, which is newer than scenarios that may name the column."""
    return split not in SPLITS or (split == "dirichlet" and split in table.header)


def _to_dataset(table: Table, options: TableOptions, classes: int, owner: int | None, notice: Notice) -> Dataset:
    roles = _find_roles(table, options, owner, notice)
    labels = {*roles.categorical, *([roles.target] if classes else []), *([] if owner is None else [owner])}
    used, source = {*roles.features, roles.target, *labels}, table.source
    table.check_saved(used)
    if classes == 2 and _count_values(table, roles.target) > 2:  # Beside two classes, NA cannot be a third.
        table = replace(table, na_is_gap={*table.na_is_gap, roles.target})
    _check_text(table, roles, classes)
    if (gaps := Gaps(table, used, labels)).counts:
        if options.missing != "drop" or gaps.rows.all():
            raise gaps.refusal(_gap_fix(table, roles, gaps))
        notice(f"{source}: skipped {gaps}, which have gaps.")
        source += f", less the {counted(int(gaps.rows.sum()), 'row')} that problem.missing skipped,"
        table = table.only_rows(~gaps.rows)
    texts = {position: table.labels(position) for position in sorted(labels)}
    for position, column in texts.items():
        _note_doubtful_labels(table, position, column, position in roles.categorical, notice)
    matrix, names = _encode(table, roles.features, {position: texts[position] for position in roles.categorical})
    if classes:
        found = _find_classes(table, roles, texts[roles.target], classes)
        places = {label: place for place, label in enumerate(found)}
        target = np.array(texts[roles.target].map(places), np.float64)
    else:
        fix = "Correct it, or name another column with problem.target."
        found, target = [], replace(table, text_fix=fix).numbers([roles.target]).ravel()
    rows = Rows(np.empty((0, 0)), names, target, tuple(found), table.indexed).with_matrix(matrix)
    if owner is None:
        return Dataset(rows, source)
    return Dataset(rows, source, tuple(texts[owner].tolist()), table.names[owner])


def _find_roles(table: Table, options: TableOptions, owner: int | None, notice: Notice) -> _Roles:
    if options.categorical and table.indexed:
        raise InputError(f"{table.source} is a LIBSVM file, whose features are numbers. Remove problem.categorical.")
    ignored = table.find_all(options.ignore, "problem.ignore")
    categorical = [at for at in table.find_all(options.categorical, "problem.categorical") if at not in ignored]
    target = table.target
    if options.target is not None and not table.indexed:
        target = table.find(options.target, "problem.target")
    left_out = {owner, *ignored} - set(categorical)
    if (
        name_key(table.names[0]) in _INDEX_NAMES
        and 0 not in {*left_out, *categorical, target}
        and not options.is_raw_copy
    ):
        notice(f"{table.source}: took 1 column, {table.names[0]!r}, for R's row index. If it is a feature, rename it.")
        left_out.add(0)
    used = [position for position in range(len(table.header)) if position not in left_out]
    if target is None and (free := [position for position in used if position not in categorical]):
        called = [position for position in free if name_key(table.names[position]) in _TARGET_NAMES]
        target = called[0] if len(called) == 1 else free[-1]
    features = [position for position in used if position != target]
    if target is None or not features:
        fix = "Name the mark between its cells with problem.delimiter."
        if len(table.header) > 1:
            fix = "Leave a column for each: check problem.ignore, problem.categorical and problem.split."
        raise InputError(
            f"{table.source} needs a feature and a target, but has only the columns {listing(table.names)}. {fix}"
        )
    if target in categorical:
        raise InputError(
            f"{table.source}: {table.column_name(target)} is the target, and problem.categorical is for features. "
            "Take it out of problem.categorical."
        )
    for name, count in Counter(table.names[at] for at in (used if table.target is None else features)).items():
        if count > 1:
            raise InputError(f"{table.source} has {count} columns called {name!r}. Rename them.")
    return _Roles(target, features, categorical, ignored)


def _check_text(table: Table, roles: _Roles, classes: int) -> None:
    """Refuses all columns of text at once, with the keys that would make the table usable."""
    numeric = [position for position in roles.features if position not in roles.categorical]
    numeric += [] if classes else [roles.target]
    texts = [position for position in numeric if table.is_text(position) and not table.gaps(position).all()]
    if not texts:
        return
    label = next((at for at in texts if _count_values(table, at) == 2), None) if classes == 2 else None
    if label is not None and _count_values(table, roles.target) > 2:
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
    raise table.bad_cell(int(table.gaps(texts[0]).argmin()), texts[0], fix)


def _gap_fix(table: Table, roles: _Roles, gaps: Gaps) -> str:
    fixes = ["Fill them in"]
    if not gaps.rows.all():
        fixes.append('skip those rows with problem.missing = "drop"')
    worst = max(gaps.counts, key=gaps.counts.__getitem__)
    if worst in roles.features and len(roles.features) > 1:
        fixes.append(f"leave a column out with problem.ignore = {table.key([*roles.ignored, worst])}")
    elif worst == roles.target and gaps.rows.all():
        fixes.append("name another column with problem.target")
    return ", or ".join(fixes) + "."


def _note_doubtful_labels(table: Table, position: int, labels: Column, is_feature: bool, notice: Notice) -> None:
    """Gives notice of a label NA, which may mean a gap, and of categories that differ only in case or punctuation."""
    where, counts, seen = table.column_name(position), Counter(labels.tolist()), dict[str, str]()
    if count := sum(count for label, count in counts.items() if label.casefold() == "na"):
        notice(
            f"{table.source}: NA is read as text in {counted(count, 'row')} of {where}, which holds other text. "
            "If it stands for a gap, empty those cells."
        )
    for label in counts if is_feature else ():
        if (other := seen.setdefault(name_key(label).rstrip(".,;"), label)) != label:
            notice(
                f"{table.source}: {other[:40]!r} and {label[:40]!r} in {where} are two categories. "
                "If they are one, spell them alike."
            )
            break


def _encode(
    table: Table, features: list[int], labels: dict[int, Column]
) -> tuple["Floats | SparseMatrix", tuple[str, ...]]:
    """Returns the matrix of features, and their names. The columns in `labels` are encoded one-hot."""
    import pandas as pd

    if (sparse := table.matrix) is not None:
        is_large = stays_sparse(*sparse.shape, sparse.nnz)
        if not is_large:
            check_size(table.source, *sparse.shape)
        if not labels and features[-1] < sparse.shape[1]:
            sparse = sparse[:, features] if len(features) < sparse.shape[1] else sparse
            return sparse if is_large else sparse.toarray(), tuple(table.names[position] for position in features)
        if is_large:
            key = "categorical" if labels else "target"
            raise InputError(f"{table.source} is sparse, so its features are the numbers in X. Remove problem.{key}.")
    if not labels:
        return table.numbers(features), tuple(table.names[position] for position in features)
    categories = {position: sort_labels(labels[position].unique()) for position in labels}
    width = len(features) - len(labels) + sum(map(len, categories.values()))
    if width * len(table.frame) > MAX_TABLE_CELLS:
        widest = max(categories, key=lambda position: len(categories[position]))
        raise InputError(
            f"{table.source}: {table.column_name(widest)} has {len(categories[widest]):,} categories, which take the "
            f"table past the limit of {MAX_TABLE_CELLS:,} cells. Move it from problem.categorical to problem.ignore."
        )
    blocks = [
        pd.get_dummies(pd.Categorical(labels[at], categories[at]), prefix=table.names[at], prefix_sep=JOIN)
        if at in labels
        else pd.DataFrame(table.numbers([at]), columns=[table.names[at]])
        for at in features
    ]
    whole = pd.concat(blocks, axis=1)
    if len(twice := whole.columns[whole.columns.duplicated()]):
        raise InputError(f"{table.source}: the column {twice[0]!r} has the name of another's category. Rename it.")
    return np.ascontiguousarray(whole.to_numpy(float)), tuple(whole.columns)


def _find_classes(table: Table, roles: _Roles, labels: Column, most: int) -> list[str]:
    classes = sort_classes(labels.unique())
    are_amounts = len(classes) > max(_FEW_CLASSES, len(labels) / 3) and all(map(is_number, classes))
    if len(classes) > most == 2:
        third, fix = labels.unique()[2], "Keep two classes."
        if not table.indexed:
            others = [at for at in roles.features if at not in roles.categorical and _count_values(table, at) == 2]
            fix = "Name another column with problem.target, or keep two classes."
            if others:
                name, key = table.column_name(others[0]), table.key(others[:1])
                fix = f"Keep two classes; or if {name} is the class, set problem.target = {key}."
        if not are_amounts and len(classes) < len(labels):
            fix = f'For all of them, set problem.cost = "softmax". {fix}'
        raise InputError(
            f"{table.place(labels.tolist().index(third), roles.target)}: {third[:40]!r} is a third class. This cost "
            f"needs two, but the column has {len(classes)}: {listing(classes)}. {fix}"
        )
    if len(classes) > most or are_amounts:
        raise InputError(
            f"{table.source}: {table.column_name(roles.target)} has {len(classes):,} different values in "
            f"{len(labels):,} rows, too many for classes. Name another column with problem.target, or set "
            'problem.cost = "least-squares".'
        )
    return classes


def _count_values(table: Table, position: int) -> int:
    return table.column(position)[~table.gaps(position, as_labels=True)].nunique()


def _aligned(shares: list[Rows], most: int, encoded: bool) -> list[Rows]:
    """Returns the agents' rows, each with the features and the classes of all of them."""
    indexed = [share.indexed for share in shares]
    names, positions = align_columns([share.columns for share in shares], indexed, encoded)
    size, non_zeros = (sum(len(share.target) for share in shares), len(names)), sum(share.non_zeros for share in shares)
    is_sparse = any(share.sparse for share in shares) or (all(indexed) and stays_sparse(*size, non_zeros))
    if is_sparse:
        check_sparse_size("problem.data", *size, non_zeros)
    else:
        check_size("problem.data", *size)
    classes = tuple(sort_classes(label for share in shares for label in share.labels))
    if len(classes) > most:
        classes = merge_labels([classes], most)
    aligned = []
    for share, places in zip(shares, positions, strict=True):
        target = share.target
        if most:
            target = np.array([float(classes.index(label)) for label in share.labels])[target.astype(int)]
        rows = Rows(share.features, names, target, classes, all(indexed))
        aligned.append(rows.with_matrix(_widened(share, places, len(names), is_sparse)))
    return aligned


def _widened(share: Rows, places: list[int], width: int, is_sparse: bool) -> "Floats | SparseMatrix":
    if is_sparse:
        own = share.as_sparse()
        return type(own)((own.data, np.array(places)[own.indices], own.indptr), (own.shape[0], width)).sorted_indices()
    features = np.zeros((len(share.target), width))
    features[:, places] = share.features
    return features
