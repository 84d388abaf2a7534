"""Upgrades files from earlier releases as they are read. No other module knows how the formats differ.

| Written in | What differs |
|---|---|
| Run folders of format 1 | The header, the windows, the problem's hash, and which columns of a table were read |
| Run folders of formats 1 and 2 | Whole copies of the tables, some keys of the summary, and unkeyed hashes of rows |
| Sweeps of format 1 | The scenario's hash, and rows without the resent bits |

Nothing is rewritten on the disk. A resumed run appends records of the present format to its old ones.
"""

import json
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from msgspec import structs

from ..agent.algorithms import ALGORITHMS
from ..agent.costs.base import AnyCost
from ..agent.plugins.adapters import UserMethod
from ..protocol.arrays import Floats
from ..protocol.control.logs import AgentLog
from ..protocol.control.rows import Rows
from ..protocol.errors import InputError, PeerError
from ..protocol.serialization import Count, checked, decode
from ..scenarios.files import Notice
from ..scenarios.inputs import Inputs
from ..scenarios.loading import TABLES, event_tables
from ..scenarios.private_rows import key_name
from ..scenarios.problems.base import Problem
from ..scenarios.schema import ProblemKeys
from ..scenarios.tables.cells import name_key
from ..scenarios.tables.datasets import is_stored, read_data, table_options
from ..scenarios.tables.layout import sheet_table
from ..scenarios.tables.parameters import read_parameters
from ..scenarios.tables.samples import INDEX_NAMES
from ..scenarios.tables.shares import Dataset
from ..scenarios.tables.sheet import Row, Sheet
from ..scenarios.tables.sources import find_parts, open_table
from ..scenarios.tables.table import Table, TableOptions
from .identity import hash_of, problem_hash, problem_keys, set_keys
from .log.bodies import Header
from .log.records import Entry, Kind, LogReader
from .log.window import Window

_HEADER_1, _AGENT_WINDOW = 1, 3
"""The kinds of record that only format 1 has."""
_SYN_OPTION_BYTES = 16
_HASHED_IN_FORMAT_1 = ("l2", "standardize", "intercept", "delta", "demand", "seed")
_ALWAYS_HASHED_IN_SWEEPS = {
    "network": "weight seed",
    "problem": "start split l2 standardize intercept delta seed",
    "algorithm": "period gain dual_start step_size penalty relaxation smoothing lookahead seed",
    "quantizer": "levels step decay packing",
    "stop": "rounds tolerance check_every timeout",
    "link": "shared",
}


class _AgentWindow(AgentLog, frozen=True, array_like=False):
    """Format 1 stores a window as one of these records per agent, in agent order."""

    agent: Count = 0

    def upgraded(self) -> AgentLog:
        """Format 1 gives a connection's header bytes per TCP segment, and the present format their total."""
        connections = [
            structs.replace(old, header_bytes=old.header_bytes * (old.packets_in + old.packets_out) + _SYN_OPTION_BYTES)
            for old in self.connections
        ]
        return structs.replace(self, connections=connections)


def first_header(log: LogReader) -> Any:
    """Returns the body of the log's header in the present format, or None if it has none."""
    for entry, body in log.records(Kind.HEADER, _HEADER_1):
        return _header_from_format_1(body) if entry.kind == _HEADER_1 else body
    return None


def _header_from_format_1(body: Any) -> Any:
    """Converts a header of format 1, whose one `tuning` for all methods held the period, and α·T for the gain."""
    try:
        plan = body["plan"]
        old, part = plan["tuning"], plan["algorithm"]
        values = {**old, "gain": float(f"{old['span'] / old['period']:.15g}")}
        method = UserMethod if part["sha256"] else ALGORITHMS[part["name"]]
        tuning = {key: values[key] for key in method.parameters.__struct_fields__ if key in values}
        return {**body, "plan": {**plan, "period": old["period"], "tuning": tuning, "quantizer_keys": {}}}
    except (KeyError, TypeError, ZeroDivisionError):
        raise PeerError("its header is not a qdpd header") from None


def wire_records(log: LogReader, agents: int, *kinds: int) -> Iterator[tuple[Entry, Any]]:
    """Yields the log's records of these kinds, with the agents' records of format 1 joined into windows."""
    pending: list[AgentLog] = []
    for entry, body in log.records(*kinds, _AGENT_WINDOW):
        if entry.kind != _AGENT_WINDOW:
            yield entry, body
            continue
        record, entry = checked(body, _AgentWindow), entry._replace(kind=Kind.WINDOW)
        if not log.survives(entry):  # A crash may have left only some agents' records, so these are not joined.
            yield entry, Window.of([record.upgraded()])
            continue
        start = pending[0].start if pending else record.start
        if (record.agent, record.start) != (len(pending) + 1, start):
            raise PeerError(f"agent {len(pending) + 1}'s frames from round {start} on are missing")
        pending.append(record.upgraded())
        if len(pending) == agents:
            yield entry, Window.of(pending)
            pending = []


def unchecked_window(log: LogReader, damaged: Entry) -> Window | None:
    """Reads the window that a damaged record belongs to, ignoring the checksum, so that the damage can be located."""
    with suppress(PeerError):
        if damaged.kind != _AGENT_WINDOW:
            return decode(damaged.data, Window)
        start = decode(damaged.data, _AgentWindow).start
        records = (decode(entry.data, _AgentWindow) for entry in log.entries(_AGENT_WINDOW) if log.survives(entry))
        logs = [record.upgraded() for record in records if record.start == start]
        return Window.of(logs) if logs else None
    return None


def summary(
    plain: dict[str, Any],
    header: Header | None,
    no_traffic: Mapping[str, Any],
    recount_resent: Callable[[], int | None],
) -> dict[str, Any]:
    """Upgrades the traffic in a summary of format 1 or 2, which is recognized by its lack of `duplicate_bytes_total`.

    In those formats `resent_bytes_total` held only the duplicates, and the counts were null if the run ended in set-up.
    Format 1 did not count packets.
    """
    stored = plain.get("traffic")
    if not isinstance(stored, dict) or "duplicate_bytes_total" in stored:
        return plain
    traffic = {"packets_sent": 0, "packets_lost": 0} if plain.get("rounds") else dict(no_traffic)
    traffic |= {key: value for key, value in stored.items() if value is not None}
    traffic["duplicate_bytes_total"] = traffic.get("resent_bytes_total", 0)
    if (resent := recount_resent()) is not None:
        traffic["resent_bytes_total"] = resent
    if header and stored.get("packets_sent") is None:
        traffic["packets_sent"] = header.plan.layout.frames_before(checked(plain.get("rounds"), int)) * len(header.arcs)
    return plain | {"traffic": traffic}


def read_copy(key: str, problem: ProblemKeys, base: Path, cost: type[AnyCost], notice: Notice) -> Dataset:
    """Reads a run folder's table. Formats 1 and 2 keep the user's own files, which must parse as they did then."""
    if is_stored(getattr(problem, key)):
        return read_data(key, problem, base, cost, notice)
    options, (parts, per_agent) = table_options(problem), find_parts(getattr(problem, key), base)
    tables = [_table_as_read(part, options, cost) for part in parts]
    # The tables are read already, so `index_base` only stops the question of how LIBSVM files are numbered.
    problem = structs.replace(problem, index_base="mixed", **{key: tables if per_agent else tables[0]})
    try:
        return read_data(key, problem, base, cost, notice)
    except InputError:
        if not cost.columns:
            raise
    # The table has columns that its run ignored. The rows are still checked against the run's hash.
    rows, names = read_parameters(problem.data, base, options, cost.columns, is_strict=False)
    return Dataset(rows, owners=names)


class _EarlierSheet(Sheet):
    def marked_data(self) -> list[Row]:
        """Every row with a comment mark was skipped."""
        return []

    def table(self, names: Sequence[str], *arguments: Any, **keys: Any) -> Table:
        """The integer -0 kept its sign, which pandas would drop."""
        if re.search(rb"-0+(?![0-9]|\.)", self.content):
            keys["as_text"] = range(len(names))
        return super().table(names, *arguments, **keys)


def _table_as_read(part: object, options: TableOptions, cost: type[AnyCost]) -> Table:
    """Reads a table with its hidden rows, and with NA as a gap in text too."""
    if isinstance(table := open_table(part, options, "problem.data", keeps_hidden=True), Sheet):
        sheet = _EarlierSheet(table.source, table.content, table.delimiter, table.notices)
        try:
            table = sheet_table(sheet, options)
        except InputError:  # A first row 0, 1, 2, … was a header, and is now asked about.
            table = sheet_table(sheet, replace(options, header=options.header is not False))
    if not cost.columns and name_key(table.header[0]) in INDEX_NAMES:
        # R's row index was a feature. In quotes its name is no longer special, and the scenario's keys still find it.
        table = replace(table, header=[f"'{table.header[0]}'", *table.header[1:]])
    return replace(table, na_is_gap=range(len(table.header)))


def problem_as_read(header: Header, problem: Problem) -> Problem:
    """Drops the optional columns of the agents' parameter table if the run is of format 1, which ignored them."""
    if header.format > 1 or not (width := len(problem.cost_kind.columns)) or not problem.shares:
        return problem
    return replace(problem, shares=[replace(share, features=share.features[:, :width]) for share in problem.shares])


def unbound_keys(header: Header) -> Container[str]:
    """Returns the keys that the run did not use, so that their values in the header may differ from the scenario's."""
    is_users_method = header.format == 1 and header.plan.algorithm.sha256
    return ("algorithm.smoothing", "algorithm.lookahead") if is_users_method else ()


def is_the_problem_of(header: Header, inputs: Inputs) -> bool:
    """Tells whether these inputs have the cost, the keys and the rows with which the run began."""
    if header.format > 1:
        return header.problem_hash == problem_hash(inputs)
    # Format 1 hashed fixed keys, and the columns that it read.
    values, (spec,) = structs.asdict(inputs.scenario.problem), inputs.problem.specs([1])
    hashed = {
        **{key: values[key] for key in _HASHED_IN_FORMAT_1},
        "cost": asdict(spec.cost),
        "source": None,
        "start": values["start"],
        "dimension": spec.dimension,
        "most_dimension": spec.most_dimension,
        "table": None,
    }
    # Keys added since format 1 had their defaults then, so setting one now must change the hash.
    later = {key: value for key, value in problem_keys(inputs.scenario).items() if key not in hashed}
    shares = problem_as_read(header, inputs.problem).shares or ()
    rows = ([share.as_dense(), share.target] for share in shares)
    return header.problem_hash == hash_of([hashed | later, *rows])


def has_plain_row_hashes(private: Iterable[str | None]) -> bool:
    """Tells whether a run began in format 1 or 2, which identified private rows by an unkeyed hash."""
    return any(fingerprint and not key_name(fingerprint) for fingerprint in private)


def plain_row_hashes(rows: Rows) -> list[str]:
    """Returns the unkeyed hashes of private rows in formats 2 and 1. They are sent only to resume such a run."""
    fields = asdict(rows)
    return [hash_of([fields]), hash_of([{key: value for key, value in fields.items() if key != "sparse"}])]


def earlier_scenario_hash(inputs: Inputs) -> str:
    """Returns the hash that a sweep of format 1 used: of the resolved scenario, with some keys even at defaults."""
    scenario, tables = inputs.scenario, dict[str, Any]()
    for name in TABLES:
        always = {key: getattr(getattr(scenario, name), key) for key in _ALWAYS_HASHED_IN_SWEEPS[name].split()}
        tables[name] = always | set_keys(scenario, name)
    parts = [part.name for part in inputs.parts.values()]
    return hash_of([json.dumps([tables | event_tables(scenario), parts], sort_keys=True)])


def sweep(stored: dict[str, Any], new_hashes: Mapping[str, str]) -> dict[str, Any]:
    """Returns the content of a sweep.json, with each `earlier_scenario_hash` replaced as `new_hashes` says."""
    if stored["format"] == 1:
        for hashes in (run["hashes"] for run in stored["runs"]):
            hashes["scenario"] = new_hashes.get(hashes["scenario"], hashes["scenario"])
    return stored


def sweep_row(stored: dict[str, Any], resent_shares: Callable[[list[int]], Floats]) -> dict[str, Any]:
    """Adds the resent bits to a row.json of format 1. `resent_shares` counts them in the run's wire log."""
    row, curve = stored["row"], stored["curve"]
    if not curve or "resent_bits" in curve:
        return stored
    with suppress(InputError):  # Without its logs, the run's total stays unknown.
        shares = resent_shares([*curve["rounds"], row["rounds_to_accuracy"] or 0])
        curve["resent_bits"] = (curve["code_bits"] * shares[:-1]).tolist()
        if (bits := row["code_bits_to_accuracy"]) is not None:
            row["resent_bits_to_accuracy"] = resent = bits * float(shares[-1])
            row["total_bits_to_accuracy"] = bits + resent + (row.get("tuning_bits") or 0)
    return stored
