"""Turns a table of samples into features and a target: the columns' roles, gaps, categories and classes.

Throughout, `classes` is the largest number of classes that the target may have, or 0 if the target is a number.
"""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.control.rows import Rows, SparseMatrix
from ...protocol.errors import InputError, suggestion
from ..files import Notice, counted, discard, listing
from ..schema import MAX_TABLE_CELLS
from .cells import is_number, look_alikes, name_key, sort_labels
from .shares import JOIN, Dataset, aligned, check_index_base, sort_classes, stacked
from .sources import find_parts, load_tables
from .table import Column, Table, TableOptions, check_size, stays_sparse

SPLITS = ("order", "random", "sorted", "dirichlet", "files")
_TARGET_NAMES = ("target", "label", "y", "class")
INDEX_NAMES = ("rownames", "rowname", "row.names")
_FEW_CLASSES = 20


def read_dataset(
    data: object,
    base: Path,
    options: TableOptions,
    classes: int,
    split: str = "order",
    notice: Notice = discard,
    absent: Notice | None = None,
) -> Dataset:
    """Reads one table, or stacks one for each agent. `absent` is as in `load_tables`."""
    parts, per_agent = find_parts(data, base)
    tables = load_tables(parts, options, notice, absent)
    if not (per_agent or split == "files"):
        table, options = tables[0]
        if _is_column(split, table) and not split.startswith("column:") and not table.matches(split):
            raise InputError(
                f"problem.split is {split!r}, which is neither a way to split nor a column of {table.source}. "
                + suggestion(split, [*SPLITS, *table.names])
            )
        owner = table.find(split.removeprefix("column:"), "problem.split") if _is_column(split, table) else None
        return _Samples(table, options, classes, notice, owner).dataset()
    shares = [_Samples(table, own, classes, notice).dataset().rows for table, own in tables]
    if options.index_base is None:
        check_index_base(shares)
    rows = stacked(list(aligned(shares, classes, bool(options.categorical))))
    return Dataset(rows, sizes=tuple(len(share.target) for share in shares))


def read_test(data: object, base: Path, options: TableOptions, split: str, classes: int, notice: Notice) -> Rows:
    """Reads `problem.test`. The ignored columns, and the column that `split` names, are optional in it."""
    try:
        first = load_tables(find_parts(data, base)[0][:1], options, discard, discard)[0][0]
        if _is_column(split, first):
            encoded = first.find_all(options.categorical, "problem.categorical")
            names = [first.names[at] for at in first.matches(split.removeprefix("column:")) if at not in encoded]
            options = replace(options, ignore=(*options.ignore, *names))
        return read_dataset(data, base, options, classes, notice=notice, absent=discard).rows
    except InputError as error:
        raise InputError(f"In problem.test: {str(error).replace('problem.data', 'the table')}") from None


def _is_column(split: str, table: Table) -> bool:
    """Tells whether `split` names a column. A column "dirichlet" takes precedence, so that older scenarios work."""
    return split not in SPLITS or (split == "dirichlet" and split in table.header)


class _Samples:
    """A table and the roles of its columns. The `owner` column assigns each row to an agent."""

    def __init__(
        self, table: Table, options: TableOptions, classes: int, notice: Notice, owner: int | None = None
    ) -> None:
        self.table, self.options, self.classes, self.notice, self.owner = table, options, classes, notice, owner
        source, names = table.source, table.names
        if options.categorical and table.indexed:
            raise InputError(f"{source} is a LIBSVM file, whose features are numbers. Remove problem.categorical.")
        self.ignored = table.find_all(options.ignore, "problem.ignore")
        self.categorical = sorted(set(table.find_all(options.categorical, "problem.categorical")) - set(self.ignored))
        target = table.target
        if options.target is not None and not table.indexed:
            target = table.find(options.target, "problem.target")
        left_out = {owner, *self.ignored} - set(self.categorical)
        if name_key(names[0]) in INDEX_NAMES and 0 not in {*left_out, *self.categorical, target}:
            notice(f"{source}: took 1 column, {names[0]!r}, for R's row index. If it is a feature, rename it.")
            left_out.add(0)
        used = [position for position in range(len(names)) if position not in left_out]
        if target is None and (free := [position for position in used if position not in self.categorical]):
            called = [position for position in free if name_key(names[position]) in _TARGET_NAMES]
            target = called[0] if len(called) == 1 else free[-1]
        self.features = [position for position in used if position != target]
        if target is None or not self.features:
            keys = "problem.ignore, problem.categorical and problem.split" if names[1:] else "problem.delimiter"
            raise InputError(f"{source} needs a feature and a target, and has only {listing(names)}. Check {keys}.")
        if target in self.categorical:
            raise InputError(f"{source}: {table.column_name(target)} is the target. Drop it from problem.categorical.")
        for name, count in Counter(names[at] for at in (used if table.target is None else self.features)).items():
            if count > 1:
                raise InputError(f"{source} has {count} columns called {name!r}. Rename them.")
        self.target = target
        if classes == 2 and self._count_values(target) > 2:  # With two classes, NA is a gap, not a third class.
            self.table = replace(table, na_is_gap={*table.na_is_gap, target})

    def dataset(self) -> Dataset:
        labelled = {*self.categorical, self.target if self.classes else None, self.owner}
        self._refuse_text()
        source, table = self._drop_gaps(labelled), self.table
        labels = {position: self._labels(position) for position in labelled if position is not None}
        matrix, names = self._encode({position: labels[position] for position in self.categorical})
        found = self._find_classes(labels[self.target]) if self.classes else []
        if self.classes:
            target = labels[self.target].each(found.index).astype(np.float64)
        else:
            target = table.numbers([self.target], "Correct it, or name another column with problem.target.").ravel()
        rows = Rows(np.empty((0, 0)), names, target, tuple(found), table.indexed).with_matrix(matrix)
        if self.owner is None:
            return Dataset(rows, source)
        return Dataset(rows, source, tuple(labels[self.owner].texts()), table.names[self.owner])

    def _count_values(self, position: int) -> int:
        return len(np.unique(self.table.column(position).values[~self.table.gaps(position, as_labels=True)]))

    def _class_advice(self) -> str:
        """Returns advice that names a two-valued feature, which may be the target that the user meant."""
        plain = (at for at in self.features if at not in self.categorical and self.table.matrix is None)
        for position in plain if self.classes == 2 else ():
            if self._count_values(position) == 2:
                name, key = self.table.column_name(position), self.table.key([position])
                return f" If {name} is the class, set problem.target = {key}."
        return ""

    def _refuse_text(self) -> None:
        """Raises one InputError for all text columns that should be numeric, with the keys that would fix them."""
        table, numeric = self.table, {*self.features, *([] if self.classes else [self.target])} - set(self.categorical)
        texts = [at for at in sorted(numeric & table.with_text) if table.is_text(at) and not table.gaps(at).all()]
        if not texts:
            return
        fix = (
            f"Encode the text with problem.categorical = {table.key(sorted([*self.categorical, *texts]))}, or leave "
            f"it out with problem.ignore = {table.key(sorted([*self.ignored, *texts]))}."
        )
        if self.target in texts:
            fix += " The target must hold numbers: name another with problem.target, or use a cost for classes."
        elif (advice := self._class_advice()) and self._count_values(self.target) > 2:
            fix = f"The target is taken to be {table.column_name(self.target)}.{advice}"
        else:
            fix += advice or " problem.split can deal the rows by a column."
        raise table.bad_cell(int(table.gaps(texts[0]).argmin()), texts[0], fix)

    def _drop_gaps(self, labelled: set[int | None]) -> str:
        """Drops the rows that have gaps, or raises InputError. Returns the table's name for later messages."""
        table, total = self.table, len(self.table.lines)
        # A sparse table may have millions of columns, so only those that can have gaps are looked at one by one.
        suspects = table.with_text | {at for at, own in table.columns.items() if not np.isfinite(own.values).all()}
        if table.matrix is not None:
            suspects.update(table.matrix.indices[~np.isfinite(table.matrix.data)].tolist())
        suspects &= {*self.features, self.target, self.owner}
        if len(suspects) * total > MAX_TABLE_CELLS:
            raise InputError(f"{table.source}: {len(suspects):,} columns hold NaN or infinity. Fill them in.")
        gaps = {at: rows for at in sorted(suspects) if (rows := table.gaps(at, at in labelled)).any()}
        if not gaps:
            return table.source
        has_gap = np.any(list(gaps.values()), axis=0)
        counts = ", ".join(f"{gaps[at].sum():,} in {table.column_name(at)}" for at in list(gaps)[:12])
        told = f"{has_gap.sum():,} of {counted(total, 'row')} ({counts}{', and more' if len(gaps) > 12 else ''})"
        if self.options.missing == "drop" and not has_gap.all():
            self.notice(f"{table.source}: skipped {told}, which have gaps.")
            self.table = table.only_rows(~has_gap)
            return f"{table.source}, less the {counted(int(has_gap.sum()), 'row')} that problem.missing skipped,"
        fixes = ["Fill them in"] if has_gap.all() else ["Fill them in", 'skip the rows with problem.missing = "drop"']
        worst, row = max(gaps, key=lambda position: gaps[position].sum()), int(has_gap.argmax())
        if worst in self.features and len(self.features) > 1:
            fixes.append(f"leave a column out with problem.ignore = {table.key([*self.ignored, worst])}")
        elif worst == self.target and has_gap.all():
            fixes.append("name another column with problem.target")
        position = next(position for position in gaps if gaps[position][row])
        raise table.bad_cell(row, position, f"There are gaps in {told}. {', or '.join(fixes)}.")

    def _labels(self, position: int) -> Column:
        """Returns a column's labels. Warns of the label NA, which may mean a gap, and of near-duplicate categories."""
        labels, where = self.table.labels(position), self.table.column_name(position)
        if count := int(labels.each(lambda label: label.casefold() == "na").sum()):
            self.notice(
                f"{self.table.source}: NA is read as text in {counted(count, 'row')} of {where}, which holds other "
                "text. If it stands for a gap, empty those cells."
            )
        if position in self.categorical and (pair := look_alikes(labels.distinct)):
            self.notice(
                f"{self.table.source}: {listing(pair)} in {where} are two categories. If not, spell them alike."
            )
        return labels

    def _encode(self, labels: dict[int, Column]) -> tuple["Floats | SparseMatrix", tuple[str, ...]]:
        """Returns the matrix of features, and their names. The columns in `labels` are encoded one-hot."""
        table, features, source = self.table, self.features, self.table.source
        names = tuple(table.names[position] for position in features)
        if (sparse := table.matrix) is not None:
            is_large = stays_sparse(*sparse.shape, sparse.nnz)
            check_size(source, *sparse.shape, sparse.nnz if is_large else None)
            if not labels and features[-1] < sparse.shape[1]:
                sparse = sparse[:, features] if len(features) < sparse.shape[1] else sparse
                return sparse if is_large else sparse.toarray(), names
            if is_large:
                key = "categorical" if labels else "target"
                raise InputError(f"{source} is sparse, so its features are the numbers in X. Remove problem.{key}.")
        fix = "Correct it or delete its row. Or name the column in problem.ignore, or in problem.categorical."
        fix += "" if any(table.header) else " If the first row names the columns, set problem.header = true."
        if not labels:
            return table.numbers(features, fix), names
        categories = {position: sort_labels(labels[position].distinct) for position in labels}
        if (len(features) - len(labels) + sum(map(len, categories.values()))) * len(table.lines) > MAX_TABLE_CELLS:
            widest = max(categories, key=lambda position: len(categories[position]))
            raise InputError(
                f"{source}: {table.column_name(widest)} has {len(categories[widest]):,} categories, which take the "
                f"table past the limit of {MAX_TABLE_CELLS:,} cells. Move it to problem.ignore."
            )
        blocks, encoded = [], []
        for at, name in zip(features, names, strict=True):
            if at in labels:
                places = {category: place for place, category in enumerate(categories[at])}
                blocks.append(labels[at].each(places.get)[:, None] == np.arange(len(places)))
                encoded += [name + JOIN + category for category in places]
            else:
                blocks.append(table.numbers([at], fix))
                encoded.append(name)
        if twice := [name for name, count in Counter(encoded).items() if count > 1]:
            raise InputError(f"{source}: the column {twice[0]!r} has the name of another's category. Rename it.")
        return np.hstack(blocks, dtype=np.float64), tuple(encoded)

    def _find_classes(self, labels: Column) -> list[str]:
        table, found = self.table, sort_classes(labels.distinct)
        are_amounts = len(found) > max(_FEW_CLASSES, len(table.lines) / 3) and all(map(is_number, found))
        if len(found) > self.classes == 2:
            third, row = labels.distinct[2], int((labels.values == 2).argmax())
            fix = "Keep two." if table.indexed else "Keep two, or name another column with problem.target."
            if not are_amounts and len(found) < len(table.lines):
                fix = f'For all of them, set problem.cost = "softmax". {fix}'
            raise InputError(
                f"{table.place(row, self.target)}: {third[:40]!r} is a third class. This cost "
                f"needs two, but the column has {len(found)}: {listing(found)}. {fix}{self._class_advice()}"
            )
        if len(found) > self.classes or are_amounts:
            raise InputError(
                f"{table.source}: {table.column_name(self.target)} has {len(found):,} different values in "
                f"{len(table.lines):,} rows, too many for classes. Name another column with problem.target, or set "
                'problem.cost = "least-squares".'
            )
        return found
