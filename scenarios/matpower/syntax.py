"""Reads the matrices that a MATLAB file assigns. The file is never run, so any other code in it is refused.

matpowercaseframes passes over such code, and with it the lines by which some cases convert kW to MW.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ...protocol.errors import InputError

_TOKEN = re.compile(
    r"""(?P<skip>[%#][^\n]*|\.\.\.[^\n]*\n?|[^\S\n]+)
      | (?P<text>(?<![\w\])}.'])'[^'\n]*(?:''[^'\n]*)*'|"[^"\n]*")
      | (?P<word>(?:(?!\.\.\.)[^\s\[\]{};,=%#'"])+)
      | (?P<mark>.|\n)""",
    re.VERBOSE,
)
_NAME = re.compile(r"[A-Za-z]\w*(\.[A-Za-z]\w*)*", re.ASCII)
_HARMLESS = ("end", "endfunction", "return", "define_constants")


class Token(NamedTuple):
    text: str
    line: int
    is_word: bool


class Row(NamedTuple):
    line: int
    cells: list[str]


def _without_block_comments(text: str) -> str:
    lines, depth = text.split("\n"), 0
    for index, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            depth, lines[index] = depth - (line.strip() in ("%}", "#}")), "%"
    return "\n".join(lines)


def _statements(source: str, text: str) -> Iterator[list[Token]]:
    statement: list[Token] = []
    line, opened = 1, list[int]()
    for match in _TOKEN.finditer(_without_block_comments(text) + "\n"):
        piece = match[0]
        if piece in ("\n", ";", ",") and not opened:
            yield from [statement] * bool(statement)
            statement = []
        elif match.lastgroup != "skip":
            statement.append(Token(piece, line, match.lastgroup == "word"))
            opened = [*opened[-99:], line] if piece in ("[", "{") else opened[:-1] if piece in ("]", "}") else opened
        line += piece.endswith("\n")
    if opened:
        raise InputError(f"{source}, line {opened[0]}: the bracket is never closed. The file may be cut short.")
    yield from [statement] * bool(statement)


def read_assignments(source: str, text: str, wanted: tuple[str, ...]) -> dict[str, list[Row]]:
    """By the last part of its name, each variable that is set. Only those `wanted` get their rows."""
    found: dict[str, list[Row]] = {}
    for first, *rest in _statements(source, text):
        if first.text == "function" and found:  # Local functions follow, and nothing has called them.
            break
        if first.text == "function" or (first.text in _HARMLESS and not rest):
            continue
        name, words = first.text.partition(".")[2] or first.text, [token.text for token in rest]
        is_matrix = words[1:2] == ["["] and words[-1] == "]"
        if not _NAME.fullmatch(first.text) or words[:1] != ["="] or name == "mpc" or (name in wanted and not is_matrix):
            raise _code(source, text, first.line)
        found[name] = _rows(source, text, rest[2:-1]) if name in wanted else [Row(first.line, words[1:])]
    return found


def _code(source: str, text: str, line: int) -> InputError:
    return InputError(
        f"{source}, line {line}: {text.split(chr(10))[line - 1].strip()[:60]!r} is code, and a case is never run. "
        "In MATPOWER, savecase('plain', loadcase(FILE)) writes it as plain numbers."
    )


def _rows(source: str, text: str, tokens: list[Token]) -> list[Row]:
    rows, is_new = list[Row](), True
    for token in tokens:
        if token.text in ("\n", ";"):
            is_new = True
        elif token.text != ",":
            if not token.is_word or token.text[-1] in "+-*/^" or token.text[0] in "*/^" or ":" in token.text:
                raise _code(source, text, token.line)
            rows += [Row(token.line, [])] * is_new
            rows[-1].cells.append(token.text)
            is_new = False
    return rows
