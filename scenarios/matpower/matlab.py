"""Reads the numbers that a MATLAB function returns, without running it.

The reader knows the part of the language that MATPOWER's own cases use: matrices, arithmetic, assignments to rows
and columns, the names of MATPOWER's columns, `if` on a known number, and `return`. It refuses other statements, and
reports those that have no effect on the result. The library matpowercaseframes passes over all code, including the
lines by which many cases convert kW to MW.
"""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError

_NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_NUMBER = r"(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_PLAIN_ROW = re.compile(
    r"(?:[+-]?+(?>[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?+(?:[ \t,]++|(?=[;\n\]])))++(?=[;\n\]])"
)
_COMMENT_OR_STRING = re.compile(r"""[%#].*|\.\.\..*\n?|'(?<![\w\])}.']')(?:[^'\n]|'')*+'|"[^"\n]*\"""")
_HEADER = re.compile(r"function\b(?:([^=]*)=)?")
_ASSIGNMENT = re.compile(rf"({_NAME})\s*(\([^=]*\))?\s*=(?!=)")
_COLUMN_NAMES = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(?:\(\))?")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")

_CONSTANTS = {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "pi": np.pi, "true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_INDEX_FUNCTIONS = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        (*range(1, 5), *range(1, 18)),
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX",
        (*range(1, 12), *range(14, 20), 12, 13, 20, 21),
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        (*range(1, 11), *range(22, 26), *range(11, 22)),
    ),
    "idx_cost": ("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", (1, 2, *range(1, 6))),
}
"""For each of MATPOWER's index functions, the usual names of its first results, and the values of all of them."""


@dataclass(frozen=True)
class Variable:
    """A matrix of numbers, or else the error to raise if its value is ever needed."""

    line: int
    value: Floats | InputError
    row_lines: tuple[int, ...] = ()
    """The line of each row, if the matrix was written out."""

    def numbers(self) -> Floats:
        if isinstance(self.value, InputError):
            raise self.value
        return self.value

    def line_of(self, row: int) -> int:
        return self.row_lines[row] if self.row_lines else self.line


def read_fields(source: str, text: str) -> tuple[dict[str, Variable], list[int]]:
    """Return the fields of the struct that the file returns, and the lines of statements that had no effect on it."""
    reader = _Reader(source, text)
    with np.errstate(all="ignore"):
        reader.read_statements()
    prefix = reader.result_prefix()
    fields = {name.removeprefix(prefix): value for name, value in reader.variables.items() if name.startswith(prefix)}
    unused = [line for name, line in reader.unused.items() if not name.startswith(prefix)]
    return fields, sorted({*reader.skipped, *unused})


def _blank_comments(text: str) -> str:
    """Replace comments, line continuations and the contents of strings by spaces, so that no position changes."""
    lines, depth = text.split("\n"), 0
    for index, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            depth -= line.strip() in ("%}", "#}")
            lines[index] = " " * len(line)

    def blank(match: re.Match[str]) -> str:
        return ("'" if match[0][0] in "'\"" else "").ljust(len(match[0]))

    return _COMMENT_OR_STRING.sub(blank, "\n".join(lines)) + "\n"


class _Reader:
    """Goes through the statements in order, and evaluates their expressions by recursive descent."""

    def __init__(self, source: str, text: str) -> None:
        self.source, self.text, self.code = source, text, _blank_comments(text)
        self.line_starts = [0, *(match.end() for match in re.finditer("\n", text))]
        self.position = self.end = 0
        """The part of the current statement that is still to be read."""
        self.outputs: list[str] | None = None
        """The names that the function returns, or None in a script."""
        self.variables: dict[str, Variable] = {}
        self.unused: dict[str, int] = {}
        """The line of each assignment whose variable has not been read since."""
        self.skipped: list[int] = []
        self.target = ""
        self.row_lines: list[int] = []
        """Where the rows of the latest matrix were written."""

    @property
    def line(self) -> int:
        return bisect_right(self.line_starts, self.position)

    def result_prefix(self) -> str:
        """Return what the result's variables start with. A case of version 1 returns each matrix by itself."""
        if self.outputs:
            return f"{self.outputs[0]}." if "bus" not in self.outputs else ""
        structs = [name.removesuffix("bus") for name in self.variables if name.rpartition(".")[2] == "bus"]
        if len(structs) > 1 and "mpc." not in structs:
            raise InputError(f"{self.source} defines {len(structs)} cases. Call the one to read mpc.")
        return structs[0] if len(structs) == 1 else "mpc."

    def refusal(self) -> InputError:
        written = self.text[self.line_starts[self.line - 1] :][:200].partition("\n")[0].strip()[:60]
        return InputError(
            f"{self.source}, line {self.line}: {written!r} is code that qdpd cannot work out, and a case is never run. "
            "Write its result as plain numbers, by hand or with MATPOWER's savecase('plain', loadcase(FILE))."
        )

    # Statements

    def statements(self) -> Iterator[str]:
        """Yield the text of each statement, with `position` and `end` set around it."""
        start, opened = 0, list[int]()
        for mark in re.finditer(r"[\[\](){};,\n]", self.code):
            if mark[0] in "[({":
                opened.append(mark.start())
            elif mark[0] in "])}":
                del opened[-1:]
            elif not opened:
                if statement := self.code[start : mark.start()].lstrip():
                    self.position, self.end = mark.start() - len(statement), mark.start()
                    yield statement.rstrip()
                start = mark.end()
        if opened:
            self.position = opened[0]
            raise InputError(
                f"{self.source}, line {self.line}: the bracket is never closed. The file may be cut short."
            )

    def read_statements(self) -> None:
        branches: list[bool] = []  # For each open block, whether its current branch is taken.
        has_returned = False
        for statement in self.statements():
            keyword = re.split(r"\W", statement, maxsplit=1)[0]
            is_reached = all(branches) and not has_returned
            if statement in ("end", "endif", "endfunction"):
                del branches[-1:]
            elif statement == "else" and branches:
                branches[-1] = not branches[-1]
            elif header := _HEADER.match(statement):
                if self.outputs is None and not self.variables:
                    self.outputs = re.findall(r"\w+", header[1] or "")
                else:  # A local function follows, and nothing has called it.
                    has_returned = True
            elif keyword in ("else", "elseif") and all(branches[:-1]) and not has_returned:
                raise self.refusal()
            elif not is_reached:
                self.skipped.append(self.line)
                if keyword in _BLOCKS:
                    branches.append(False)
            elif keyword == "if":
                self.position += len(keyword)
                condition = self.whole_expression()
                branches.append(bool(condition.size and condition.all()))
            elif statement == "return":
                has_returned = True
            else:
                self.execute(statement)

    def execute(self, statement: str) -> None:
        if statement == "define_constants":
            for names, values in _INDEX_FUNCTIONS.values():
                self.define(names, values)
        elif (match := _COLUMN_NAMES.fullmatch(statement)) and match[2] in _INDEX_FUNCTIONS:
            self.define(match[1], _INDEX_FUNCTIONS[match[2]][1])
        elif match := _ASSIGNMENT.match(statement):
            self.assign(match)
        else:
            raise self.refusal()

    def define(self, names: str, values: tuple[int, ...]) -> None:
        for name, value in zip(names.replace(",", " ").split(), values, strict=False):
            self.variables[name] = Variable(self.line, np.full((1, 1), float(value)))

    def assign(self, match: re.Match[str]) -> None:
        """Set a variable or a part of it. A value that cannot be worked out matters only if it is needed later."""
        name, line, start = match[1], self.line, self.position
        if name == self.result_prefix().rstrip(".") or any(known.startswith(f"{name}.") for known in self.variables):
            raise self.refusal()  # It replaces a whole struct.
        self.target, self.position, self.row_lines = name, start + match.end(), []
        try:
            value = self.whole_expression()
            if match[2]:
                self.position = start + match.start(2) + 1
                whole = self.lookup(name).copy()
                rows, columns = self.subscripts(whole)
                if value.shape not in ((1, 1), (len(rows), len(columns))):
                    raise self.refusal()
                whole[np.ix_(rows, columns)] = value
                variable = replace(self.variables[name], value=whole)
            else:
                variable = Variable(line, value, tuple(self.row_lines) if len(self.row_lines) == len(value) else ())
        except InputError as error:
            variable = Variable(line, error)
        self.variables[name], self.unused[name] = variable, line

    # Expressions

    def take(self, pattern: str) -> str:
        """Move past the pattern and any space before it, and return what it matched. Return "" if it is not next."""
        match = re.compile(rf"[^\S\n]*+({pattern})").match(self.code, self.position, self.end)
        if match is None:
            return ""
        self.position = match.end()
        return match[1]

    def expect(self, pattern: str) -> str:
        if not (found := self.take(pattern)):
            raise self.refusal()
        return found

    def whole_expression(self) -> Floats:
        try:
            value = self.sum()
        except RecursionError:
            raise self.refusal() from None
        if self.code[self.position : self.end].strip():
            raise self.refusal()
        return value

    def sum(self, in_matrix: bool = False) -> Floats:
        """Read terms joined by + and -. Inside a matrix, `1 -2` is two elements, while `1 - 2` and `1-2` are one."""
        value = self.product()
        while operator := self.take(r"(?<!\s)[+-]|[+-](?=\s)" if in_matrix else "[+-]"):
            value = self.apply(operator, value, self.product())
        return value

    def product(self) -> Floats:
        value = self.signed(self.power)
        while operator := self.take(r"\.?[*/]"):
            value = self.apply(operator, value, self.signed(self.power))
        return value

    def signed(self, operand: Callable[[], Floats]) -> Floats:
        if sign := self.take("[+-]"):
            return -self.signed(operand) if sign == "-" else self.signed(operand)
        return operand()

    def power(self) -> Floats:
        value = self.operand()
        while operator := self.take(r"\.?\^"):
            value = self.apply(operator, value, self.signed(self.operand))
        return value

    def apply(self, operator: str, left: Floats, right: Floats) -> Floats:
        """Apply an operator to each element. Products, quotients and powers of whole matrices are refused."""
        has_scalar = left.size == 1 or right.size == 1
        allowed = {"*": has_scalar, "/": right.size == 1, "^": left.size == right.size == 1}
        if not allowed.get(operator, has_scalar or left.shape == right.shape):
            raise self.refusal()
        return np.asarray(_OPERATORS[operator[-1]](left, right))

    def operand(self) -> Floats:
        if number := self.take(rf"(?>{_NUMBER})(?!\w|\.[0-9])"):
            return np.full((1, 1), float(number.lower().replace("d", "e")))
        if self.take(r"\["):
            return self.matrix()
        if self.take(r"\("):
            return self.parenthesized()
        name = self.expect(_NAME)
        if not self.take(r"(?<!\s)\("):
            return self.lookup(name)
        if name in _FUNCTIONS and name not in self.variables:
            return _FUNCTIONS[name](self.parenthesized())
        whole = self.lookup(name)
        return whole[np.ix_(*self.subscripts(whole))]

    def parenthesized(self) -> Floats:
        value = self.sum()
        self.expect(r"\)")
        return value

    def lookup(self, name: str) -> Floats:
        if name in self.variables:
            self.unused.pop(name, None)
            return self.variables[name].numbers()
        if name in _CONSTANTS:
            return np.full((1, 1), _CONSTANTS[name])
        raise self.refusal()

    def subscripts(self, whole: Floats) -> tuple[Integers, Integers]:
        """Read `rows, columns)`, and return both as positions from 0."""
        rows = self.subscript(whole.shape[0])
        self.expect(",")
        columns = self.subscript(whole.shape[1])
        self.expect(r"\)")
        return rows, columns

    def subscript(self, size: int) -> Integers:
        def places() -> Integers:
            values = np.array([size]) if self.take(r"end\b") else self.sum().ravel()
            if not np.isin(values, np.arange(1, size + 1)).all() or len(set(values)) < len(values):
                raise self.refusal()
            return values.astype(np.int64) - 1

        if self.take(":"):
            return np.arange(size)
        first = places()
        if not self.take(":"):
            return first
        if not len(first) == len(last := places()) == 1:
            raise self.refusal()
        return np.arange(first[0], last[0] + 1)

    def matrix(self) -> Floats:
        """Read the rows up to the closing bracket. Those of `gencost` may be short, and are filled up with NaN."""
        rows: list[list[float]] = []
        lines = []
        self.take(r"[;\s]*")
        while not self.take(r"\]"):
            lines.append(self.line)
            rows.append(self.matrix_row())
            if len(rows[-1]) != len(rows[0]) and not self.target.endswith("gencost"):
                raise InputError(
                    f"{self.source}, line {lines[-1]}, in {self.target}: it has {len(rows[-1])} values, and the first "
                    f"row has {len(rows[0])}. Correct it."
                )
            self.take(r"[;\s]*")
        self.row_lines = lines
        values = np.full((len(rows), max(map(len, rows), default=0)), np.nan)
        for index, row in enumerate(rows):
            values[index, : len(row)] = row
        return values

    def matrix_row(self) -> list[float]:
        if plain := _PLAIN_ROW.match(self.code, self.position, self.end):  # Large cases need this shortcut.
            self.position = plain.end()
            return [float(cell) for cell in plain[0].replace(",", " ").split()]
        row = []
        while not self.take(r"[;\n]") and not self.code.startswith("]", self.position):
            if (element := self.sum(in_matrix=True)).size != 1:
                raise self.refusal()
            row.append(element.item())
            self.take(",?")
        return row
