"""Brings the notations in which programs write edges to plain rows of cells."""

import re
from dataclasses import replace

from ..tables.cells import Row, Sheet, split_lines
from .weights import pick_weights

_ATTRIBUTES = re.compile(r"\{(['\"].*)?\}\s*$")
_ATTRIBUTE = re.compile(r"['\"]([^'\"]+)['\"]:\s*(?:np\.\w+\()?([^,)}]+)")
_TUPLE = re.compile(r"(?<![^\s,;|])\((?:[^()]|\([^()]*\))*\)(?![^\s,;|])")
_DIMACS = re.compile(r"^p +[a-z]+ +\d+ +\d+ *$", re.MULTILINE)
# Private-use characters stand for the separators inside a node's name.
_HIDE, _SHOW = str.maketrans(" ,", "\ue000\ue001"), str.maketrans("\ue000\ue001", " ,")


def edge_sheet(source: str, text: str, weight_from: str | None) -> tuple[Sheet, bool]:
    """Also says whether the weights came from networkx's `{'weight': 2}`, which becomes a third cell."""
    lines = text.split("\n")
    if _DIMACS.search(text, 0, 65536):
        lines = [_from_dimacs(line) for line in lines]
    lines = [_plain(line) for line in lines]
    found = {index: match for index, line in enumerate(lines) if "}" in line and (match := _ATTRIBUTES.search(line))}
    notices: list[str] = []
    if found:
        attributes = [dict(_ATTRIBUTE.findall(match[0])) for match in found.values()]
        weights, notices = pick_weights(source, attributes, weight_from)
        for (index, match), weight in zip(found.items(), weights, strict=True):
            lines[index] = lines[index][: match.start()] + weight
    if "(" not in text:
        return replace(split_lines(source, lines), notices=tuple(notices)), bool(found)
    sheet = split_lines(source, [_hide_tuples(line) for line in lines])
    rows = [Row(row.line, [cell.translate(_SHOW) for cell in row.cells]) for row in sheet.rows]
    return replace(sheet, rows=rows, notices=tuple(notices)), bool(found)


def _plain(line: str) -> str:
    if "#" in line and '"' not in line:
        line = re.sub(r"(?<=\S)\s+#\s.*", "", line)
    # A whole row in brackets is an edge as Python prints it.
    if line.startswith("(") and _TUPLE.fullmatch(edge := line.rstrip(", \t")) and "," in edge:
        line = edge[1:-1]
    return line.replace(" -- ", " ")


def _hide_tuples(line: str) -> str:
    """Keeps a name like (0, 1), of a node in networkx's grids, in one cell."""
    return _TUPLE.sub(lambda name: name[0].translate(_HIDE) if "," in name[0] else name[0], line)


def _from_dimacs(line: str) -> str:
    kind, _, rest = line.partition(" ")
    if kind == "p" and len(words := rest.split()) == 3:
        return f"{words[1]} nodes {words[2]} edges"
    return "" if kind == "c" else rest if kind in ("e", "a") else line
