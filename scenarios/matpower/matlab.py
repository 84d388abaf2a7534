"""Reads the numbers that a MATLAB function returns, without running it.

The reader knows the idioms of MATPOWER's own cases: matrices, arithmetic with single numbers, assignments to rows and
columns, the names of MATPOWER's columns, `if` on a known number, and `return`. It refuses every other statement. The
library matpowercaseframes is not used, as it skips all code, even the lines by which many cases convert kW to MW.
"""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ...protocol.arrays import Floats, Integers
from ...protocol.errors import InputError
from ..files import counted

_COMMENT_OR_STRING = re.compile(r"""[%#].*|\.\.\..*\n?|'(?<![\w\])}.']')(?:[^'\n]|'')*+'|"[^"\n]*\"""")
_STATEMENT = re.compile(r"(?=[^\s;])(?:\[[^\[\]]*+\]|\{[^{}]*+\}|[^;\n])++")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*(\([^=]*\))?\s*=\s*(.*)", re.DOTALL)
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "asin": np.arcsin, "acos": np.arccos}
_COLUMNS = {
    "bus": "PQ PV REF NONE, BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "cost": "PW_LINEAR POLYNOMIAL, MODEL STARTUP SHUTDOWN NCOST COST",
}
"""The names that MATPOWER's idx_* functions return first. They are numbered from 1, restarting after each comma."""


@dataclass
class Variable:
    """A matrix of numbers, or else the error to raise if its value is ever needed."""

    line: int
    value: Floats | InputError
    row_lines: list[int]
    """The line on which each row was written."""
    is_used: bool = False

    def numbers(self) -> Floats:
        if isinstance(self.value, InputError):
            raise self.value
        self.is_used = True
        return self.value


def read_fields(source: str, text: str) -> tuple[dict[str, Variable], list[str]]:
    """Returns the fields of the struct that the file returns, and a notice if some code had no effect on it."""
    reader, skipped = _Reader(source, text), []
    depth, has_returned = 0, False  # `depth` counts the open blocks that are being skipped.
    for number, match in enumerate(_STATEMENT.finditer(_without_comments(text))):
        reader.move_to(match.start())
        statement, keyword = match[0].rstrip(), re.split(r"\W", match[0][:20])[0]
        if statement.count("[") + statement.count("{") > statement.count("]") + statement.count("}"):
            raise InputError(f"{source}, line {reader.line}: the bracket is never closed. The file may be cut short.")
        if statement in ("end", "endif", "endfunction"):
            depth = max(depth - 1, 0)
        elif keyword == "function" and number == 0:  # A case of version 1 returns each matrix by itself.
            result = re.match(r"function\W+(\w+)[\s\]]*=", statement)
            reader.prefix = f"{result[1]}." if result else ""
        elif keyword == "function" or (statement == "return" and not depth):  # Nothing calls a local function.
            has_returned = True
        elif has_returned or (depth and not (depth == 1 and keyword.startswith("else"))):
            skipped.append(reader.line)
            depth += keyword in _BLOCKS
        elif keyword == "if":
            depth = 0 if reader.evaluate(statement.removeprefix("if")).all() else 1
        else:
            reader.execute(statement)
    prefix, variables = reader.prefix, reader.variables.items()
    fields = {name.removeprefix(prefix): value for name, value in variables if name.startswith(prefix)}
    unused = [value.line for name, value in variables if not (name.startswith(prefix) or value.is_used)]
    if not (idle := sorted({*skipped, *unused})):
        return fields, []
    why = "Such code is never reached, or sets something other than the case that the file returns."
    return fields, [f"{source}: skipped {counted(len(idle), 'line')} of code, starting at line {idle[0]}. {why}"]


def _without_comments(text: str) -> str:
    """Replaces comments, line continuations and the contents of strings by spaces, so that no position changes."""
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append(" " * len(line) if depth else line)
        depth = max(depth - (line.strip() in ("%}", "#}")), 0)
    return _COMMENT_OR_STRING.sub(lambda at: ("'" if at[0][0] in "'\"" else "").ljust(len(at[0])), "\n".join(lines))


class _Reader:
    def __init__(self, source: str, text: str) -> None:
        self.source, self.text, self.position, self.line = source, text, 0, 1
        self.prefix = "mpc."
        """The prefix of the variable names that the function returns."""
        self.variables: dict[str, Variable] = {}
        self.constants = {"pi": np.pi, "Inf": np.inf, "inf": np.inf}

    def move_to(self, position: int) -> None:
        self.line += self.text.count("\n", self.position, position)
        self.position = position

    def refusal(self) -> InputError:
        written = self.text[self.position : self.position + 60].partition("\n")[0].strip()
        return InputError(
            f"{self.source}, line {self.line}: {written!r} is code that qdpd cannot work out, and a case is never run. "
            "Write its result as plain numbers, by hand or with MATPOWER's savecase('plain', loadcase(FILE))."
        )

    def execute(self, statement: str) -> None:
        if match := re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*idx_(bus|brch|gen|cost)|define_constants", statement):
            for usual in [_COLUMNS[match[2]]] if match[2] else _COLUMNS.values():
                values = [value for group in usual.split(",") for value in range(1, len(group.split()) + 1)]
                self.constants.update(zip(re.findall(r"[\w~]+", match[1] or usual), values, strict=False))
            return
        match = _ASSIGNMENT.fullmatch(statement)
        if not match or f"{match[1]}." == self.prefix:  # The whole case cannot be replaced.
            raise self.refusal()
        name, part, code = match.groups()
        try:
            if re.fullmatch(r"\[[^\]]*\]", code) and not part:
                self.variables[name] = self.matrix(name, code, self.position + match.start(3))
            elif part:
                self.assign(name, part, self.evaluate(code))
            else:
                value = self.evaluate(code)
                self.variables[name] = Variable(self.line, value, [self.line] * len(value))
        except InputError as error:  # The error is raised only if the variable is used.
            self.variables[name] = Variable(self.line, error, [])

    def matrix(self, name: str, code: str, start: int) -> Variable:
        """Parses a matrix literal that begins at offset `start`. Short rows of `gencost` are padded with NaN."""
        line, rows, lines = self.line, list[list[float]](), []
        for row in re.finditer(r"[^\s;][^;\n]*", code[1:-1]):
            self.move_to(start + 1 + row.start())
            cells = row[0].replace(",", " ").split()
            try:
                rows.append(list(map(float, cells)))
            except ValueError:  # A cell may be an expression, such as 12/sqrt(3).
                rows.append(self.evaluate(f"[{','.join(cells)}]").ravel().tolist())
            lines.append(self.line)
            if len(cells) != len(rows[0]) and not name.endswith("gencost"):
                raise InputError(
                    f"{self.source}, line {self.line}, in {name}: it has {len(cells)} values, and the first row has "
                    f"{len(rows[0])}. Correct it."
                )
        width = max(map(len, rows), default=0)
        return Variable(line, np.array([row + [np.nan] * (width - len(row)) for row in rows]), lines)

    def evaluate(self, code: str) -> Floats:
        with self.parsed(code) as node:
            return self.value(node)

    def assign(self, name: str, subscripts: str, value: Floats) -> None:
        with self.parsed(subscripts) as node:
            whole = self.variables[name].numbers().copy()
            part = self.part(whole, node.elts if isinstance(node, ast.Tuple) else [])
            whole[part] = value.item() if value.size == 1 else value.reshape(whole[part].shape)
            self.variables[name].value = whole

    @contextmanager
    def parsed(self, code: str) -> Iterator[ast.expr]:
        """Parses an expression as Python, with `...` for MATLAB's `:`. Errors in the `with` body become InputError."""
        code = re.sub(r"\[.*?\]", lambda found: re.sub(r"(?<=[\w.)])\s+(?=[+-]?[\w.(])", ",", found[0]), code)
        python = re.sub(r"\.(?=[*/^])", "", code).replace("^", "**").replace(":", "...")
        try:
            with np.errstate(all="ignore"):
                yield ast.parse(python.strip(), mode="eval").body
        except InputError:
            raise
        except (SyntaxError, ValueError, TypeError, LookupError, OverflowError, RecursionError, MemoryError):
            raise self.refusal() from None

    def value(self, node: ast.expr) -> Floats:
        match node:
            case ast.Constant(int(number) | float(number)):
                return np.full((1, 1), float(number))
            case ast.Name() | ast.Attribute():
                known = self.variables.get(ast.unparse(node))
                return known.numbers() if known else np.full((1, 1), float(self.constants[ast.unparse(node)]))
            case ast.List([_, *_] as items):
                return np.array([[self.value(item).item() for item in items]])
            case ast.UnaryOp(ast.USub(), operand):
                return -self.value(operand)
            case ast.BinOp(left, ast.Pow(), right):  # MATLAB and Python group 2^3^2 differently, so it is refused.
                return np.full((1, 1), np.power(self.value(left).item(), ast.literal_eval(right), dtype=np.float64))
            case ast.BinOp(left, operator, right):
                one, other = self.value(left), self.value(right)
                if other.size == 1 or (one.size == 1 and not isinstance(operator, ast.Div)):
                    return np.asarray(_OPERATORS[type(operator)](one, other))
            case ast.Call(ast.Name(name), [argument], []) if name not in self.variables:
                return np.asarray(_FUNCTIONS[name](self.value(argument)))
            case ast.Call(matrix, subscripts, []):
                whole = self.value(matrix)
                return whole[self.part(whole, subscripts)]
        raise self.refusal()

    def part(self, whole: Floats, subscripts: list[ast.expr]) -> tuple[Integers, ...]:
        """Returns the index of the rows and columns that two subscripts name."""
        places = []
        for node, size in zip(subscripts, whole.shape, strict=True):
            numbers = np.arange(1, size + 1)
            wanted = numbers if ast.unparse(node) == "..." else self.value(node).ravel()
            if not np.isin(wanted, numbers).all():
                raise self.refusal()
            places.append(wanted.astype(np.int64) - 1)
        return np.ix_(*places)
