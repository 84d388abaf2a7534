"""A sweep's settings, from the scenario's `[sweep]` table, command-line options or Python keywords."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias

from msgspec import Meta, field, structs

from ...protocol.errors import InputError, suggestion
from ...protocol.serialization import Positive
from ...scenarios.loading import Source, checked_table, parse_value, split_setting
from ...scenarios.schema import Table
from .results import DEFAULT_ACCURACY, Row

MATHS = re.compile(r"(\$[^$]+\$)")
"""The part of a label that is mathematics."""
SHOWN, AGAINST = ("error", "gap", "objective", "test"), ("rounds", "bits", "wire", "time", "gradients")
BITS = {"code": "code", "resent": "resent", "setup": "set-up", "standardizing": "standardizing"}
"""The kinds of bits that can be counted, and what figures and tables call them."""
COLUMNS = ("status", "reached", *AGAINST, *BITS, "rate", "error", "gap", "test", "tuned")
_TOTAL = ["code", "resent", "setup"]
_Count: TypeAlias = Annotated[int, Meta(ge=1)]
_LISTS = ("bits", "columns", "plot", "bandwidth")
_PIECES = re.compile(r"""(?<!\w)(?:"(?:\\.|[^"\\])*"|'[^']*')|.""", re.DOTALL)


class Plot(NamedTuple):
    show: str
    against: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parses "Y:X", such as gap:gradients. A single word is X, and Y is then the error."""
        show, _, against = text.rpartition(":")
        _check_names("plot", [show or "error"], SHOWN)
        _check_names("plot against", [against], AGAINST)
        return cls(show or "error", against)


DEFAULT_PLOTS = tuple(Plot("error", against) for against in AGAINST[:3])


class Style(Table, kw_only=True, frozen=True):
    """How figures and tables show the runs. None of it changes a run."""

    spread: Literal["range", "deviation"] = "range"
    scale: Literal["auto", "linear", "log"] = "auto"
    """The scale of the horizontal axis."""
    bits: list[str] = field(default_factory=_TOTAL.copy)
    labels: dict[str, Any] = field(default_factory=dict)
    """Texts to show in place of the names of runs, cases, axes and columns."""
    columns: list[str] = field(default_factory=list)
    caption: str = ""

    def __post_init__(self) -> None:
        _check_names("count the bits", self.bits or [""], BITS)
        _check_names("show the column", self.columns, COLUMNS)
        check_label(self.caption, "The caption")
        for name, label in self.labels.items():
            check_label(label, f"The label of {name!r}")

    def changed(self, values: Mapping[str, Any], prefix: str = "--") -> Self:
        """Returns a copy updated with the `values` that are not None. A list may be given as comma-separated text."""
        given = {key: value for key, value in values.items() if value is not None}
        for key in _LISTS:
            if isinstance(text := given.get(key), str):
                given[key] = [parse_value(key, item) for item in text.split(",")]
        try:
            checked = checked_table("sweep", type(self), given)
        except InputError as error:
            raise InputError(re.sub(r"^sweep\.", prefix, str(error))) from None
        return structs.replace(self, **{key: getattr(checked, key) for key in given})

    @property
    def bits_name(self) -> str:
        names = [name for kind, name in BITS.items() if kind in self.bits]
        return "total bits" if set(self.bits) == set(_TOTAL) else f"{' + '.join(names)} bits"

    def counted_bits(self, row: Row, code: Any, resent: Any) -> Any:
        """Adds up the chosen kinds of bits. `code` and `resent` are numbers, or arrays with an entry per round."""
        parts = code, resent, row.tuning_bits or 0, row.standardizing_bits or 0
        return sum((part for kind, part in zip(BITS, parts, strict=True) if kind in self.bits), 0 * code)

    def bits_to_accuracy(self, row: Row) -> float | None:
        if row.total_bits_to_accuracy is None:
            return None
        return float(self.counted_bits(row, row.code_bits_to_accuracy, row.resent_bits_to_accuracy))

    def label_of(self, row: Row) -> str:
        """Returns the run's label, or "" if it has none. A case's label is followed by the run's varied values."""
        if names := [name for name in self.labels if _is_part_of(name, row.name)]:
            name = max(names, key=len)
            return f"{self.labels[name]}{row.name.removeprefix(name).replace('$', '')}"
        return row.label

    def check_labels(self, runs: Collection[str], varied: Iterable[str]) -> None:
        quantities = dict.fromkeys([*SHOWN, *COLUMNS, "bandwidth", *varied])
        for name in self.labels:
            if name not in quantities and not any(_is_part_of(name, run) for run in runs):
                hint = suggestion(name, [*runs, *quantities])
                raise InputError(f"There is no run, case, axis or column {name!r} to label. {hint}")


class Settings(Style, kw_only=True, frozen=True):
    """A scenario's `[sweep]` table."""

    accuracy: Positive = DEFAULT_ACCURACY
    repeats: _Count = 1
    vary: Any = field(default_factory=dict)
    tune: bool = False
    trials: Annotated[int, Meta(ge=2)] | None = None
    plot: list[str] = field(default_factory=list)
    bandwidth: list[float] = field(default_factory=list)
    """Code bits per agent and second."""
    constants: dict[str, Any] = field(default_factory=dict)
    jobs: _Count | None = None


def settings_of(source: Source, options: Mapping[str, Any]) -> Settings:
    """Reads the `[sweep]` table, and overrides it with those of the options that are not None."""
    try:
        own = Settings().changed(source.sweep, "sweep.")
        if not isinstance(own.vary, dict):
            raise InputError(f"sweep.vary is {own.vary!r}, and must be a table.")
    except InputError as error:
        raise InputError(f"{source.file}: {error}") from None
    settings = own.changed(options)
    if settings.trials and not settings.tune:
        raise InputError(f"--trials is {settings.trials}. It goes with --tune.")
    if options.get("constants") and not settings.bandwidth:
        raise InputError("--constant goes with --bandwidth, whose figure shows the paper's bound.")
    vary = varied_keys(source, own.vary) | dict(options.get("vary") or {})
    merged = {"labels": own.labels | settings.labels, "constants": own.constants | settings.constants}
    return structs.replace(settings, vary=vary, **merged)


def varied_keys(source: Source, table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flattens a `vary` table to dotted keys, since TOML nests link.loss. Keys that `--set` gives are dropped."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= varied_keys(source, value, f"{prefix}{key}.")
        elif prefix + key not in source.overridden:
            flat[prefix + key] = value
    return flat


def _is_part_of(name: str, run: str) -> bool:
    """Tells whether `name` is that of the run, or of the case that it belongs to."""
    return f"{run}, ".startswith(f"{name}, ")


def _check_names(action: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"Cannot {action} {name!r}. Choose from: {', '.join(known)}.")


def check_label(label: object, subject: str) -> None:
    """Refuses mathematics that matplotlib cannot draw. That also keeps commands such as \\input out of the LaTeX."""
    if not isinstance(label, str):
        raise InputError(f"{subject} is {label!r}, and must be text.")
    if "$" in MATHS.sub("", label):
        raise InputError(
            f"{subject} has a $ that is not closed. Dollar signs enclose mathematics: for money, write USD."
        )
    for maths in MATHS.findall(label):
        from matplotlib.mathtext import MathTextParser

        try:
            MathTextParser("path").parse(maths)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{subject} cannot be drawn: {str(error).strip().splitlines()[-1]}.") from None


def parse_labels(options: Iterable[str]) -> dict[str, str]:
    """Parses `--label NAME=TEXT` options. NAME may contain "=", so the split is at the last "=" not after a space."""
    labels = {}
    for option in options:
        if not (match := re.fullmatch(r"([^$]*[^$\s])=(.+)", option)):
            raise InputError(f"--label {option} must be written as NAME=TEXT, such as --label 'levels=2=One bit'.")
        labels[match[1]] = match[2]
    return labels


def parse_vary(options: Iterable[str]) -> dict[str, list[Any]]:
    """Parses the `--vary` options. Commas inside brackets, braces or quotes belong to a value."""
    vary: dict[str, list[Any]] = {}
    for option in options:
        if "=" not in option:
            raise InputError(f"--vary {option} has no values. Write it as --vary quantizer.levels=2,4,16.")
        key, text = split_setting(option, "--vary")
        values, depth = [""], 0
        for piece in _PIECES.findall(text):
            depth += (piece in "[{") - (piece in "]}")
            if piece == "," and not depth:
                values.append("")
            else:
                values[-1] += piece
        if depth or not all(value.strip() for value in values):
            fault = "a bracket that is not closed" if depth else "an empty value"
            raise InputError(f"--vary {option} has {fault}. Write it as KEY=A,B,C with no spaces, or quote it.")
        if key in vary:
            raise InputError(f"--vary {key} is given twice. List all its values in one.")
        vary[key] = [parse_value(key, value) for value in values]
    return vary


DEFAULT_STYLE = Style()
