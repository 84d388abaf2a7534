"""The column that says whether a generator is in service, in the words that grid tools and people use."""

from ...protocol.errors import InputError
from .gaps import is_gap
from .numerals import canonical, cell_text, unquoted
from .table import Table, bare_name

_IN_NAMES = ("inservice", "online", "on", "active", "enabled", "available", "committed", "running", "operating")
_OUT_NAMES = ("outofservice", "offline", "off", "inactive", "disabled", "unavailable", "outage", "retired")
SERVICE_NAMES = ("status", "genstatus", "generatorstatus", "unitstatus", "stat", "onoff", *_IN_NAMES, *_OUT_NAMES)
_ANSWERS = dict.fromkeys(("1", "true", "t", "yes", "y"), True) | dict.fromkeys(("0", "false", "f", "no", "n"), False)
_STATES = dict.fromkeys((*_IN_NAMES, "in"), True) | dict.fromkeys((*_OUT_NAMES, "out", "notinservice"), False)


def in_service(table: Table, position: int, ignore: str) -> list[bool]:
    """For each row. `ignore` is the setting that would leave the column out."""
    inverted = bare_name(table.names[position]) in _OUT_NAMES
    # "on" under "outage" could mean either.
    meanings = {word: not value for word, value in _ANSWERS.items()} if inverted else _ANSWERS | _STATES
    words = _words(table, position)
    for row, word in enumerate(words):
        if word not in meanings:
            raise InputError(
                f"{table.place(row, position)}: {cell_text(table.columns[position][row])[:40]!r} does not say whether "
                f"the generator is in service. Write {int(not inverted)} if it is and {int(inverted)} if not, or "
                f"leave the column out with {ignore}."
            )
    return [meanings[word] for word in words]


def holds_switches(table: Table, position: int) -> bool:
    """Whether a column is all yes and no, or on and off; or calls some generator offline."""
    words = {word for word in _words(table, position) if not is_gap(word)}
    return bool(words) and (words <= {*_ANSWERS, *_STATES} or not words.isdisjoint(_OUT_NAMES))


def _words(table: Table, position: int) -> list[str]:
    cells = (canonical(unquoted(cell_text(cell)), table.mark) for cell in table.columns[position])
    return [bare_name(cell.replace("-", "")) if cell[:1].isalpha() else cell for cell in cells]
