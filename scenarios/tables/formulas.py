"""Finds a workbook's formulas that no spreadsheet program has worked out. openpyxl shows them as empty cells, or 0."""

import re
import zipfile

_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](?:1|true)""")


def unsaved_formulas(archive: zipfile.ZipFile, sheet_path: str) -> dict[int, list[int]]:
    """By row, the columns of such cells in one sheet. Both count from 1."""
    from defusedxml.ElementTree import iterparse
    from openpyxl.utils.cell import coordinate_to_tuple

    if not _FORMULA.search(archive.read(sheet_path)):
        return {}
    empty, zero, others = [], [], 0
    row, column = 0, 0
    with archive.open(sheet_path) as stream:
        for event, element in iterparse(stream, ("start", "end")):
            tag = element.tag.rpartition("}")[2]
            if tag == "row" and event == "start":
                row, column = int(element.get("r", row + 1)), 0
            elif tag == "row":
                element.clear()
            elif tag == "c" and event == "end":
                column = coordinate_to_tuple(element.attrib["r"])[1] if "r" in element.attrib else column + 1
                if element.find("{*}f") is None:
                    continue
                value = element.findtext("{*}v")
                if value == "0":
                    zero.append((row, column))
                # A formula may well have come to the empty text.
                elif value or element.find("{*}is") is not None or (value == "" and element.get("t") == "str"):
                    others += 1
                else:
                    empty.append((row, column))
    # XlsxWriter, which pandas uses, saves 0 for every formula and asks the next program to work them out.
    if zero and not others and _asks_to_recalculate(archive):
        empty += zero
    cells: dict[int, list[int]] = {}
    for row, column in empty:
        cells.setdefault(row, []).append(column)
    return cells


def _asks_to_recalculate(archive: zipfile.ZipFile) -> bool:
    return any(_RECALCULATE.search(archive.read(name)) for name in archive.namelist() if name.endswith("workbook.xml"))
