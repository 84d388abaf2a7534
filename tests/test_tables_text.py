"""Delimited files and workbooks, as people save them."""

import subprocess
import sys

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qdpd.protocol.errors import InputError
from qdpd.scenarios.files import read_text
from qdpd.scenarios.tables.parameters import read_parameters
from qdpd.scenarios.tables.samples import read_dataset
from qdpd.scenarios.tables.table import TableOptions

CLEAN = "größe,dose,y\n0.5,1200,3\n-1.25,34,0.1\n2,5,-7\n"
BODY = CLEAN.partition("\n")[2]
FEATURES, TARGET = [[0.5, 1200], [-1.25, 34], [2, 5]], [3, 0.1, -7]


def read(folder, content, classify=False, **options):
    (folder / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_dataset("t.csv", folder, TableOptions(**options), classes=2 * classify).rows


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", "  ").replace(".", ","),
    "quoted decimal commas": 'größe,dose,y\n"0,5",1200,3\n"-1,25",34,"0,1"\n2,5,-7\n',
    "grouped": CLEAN.replace("1200", '"1,200.0"').replace("-", "−"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Trial 7,,\nYear,2024\n,,\n# a note, with a comma\n" + CLEAN.replace("\n2,", "\n\n,,\n2,"),
    "stray spaces": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "margin": "".join(f",{line}\n" for line in CLEAN.split()),
    "pandas": ",größe,dose,y\n0,0.5,1200,3\n1,-1.25,34,0.1\n2,2,5,-7\n",
    "pandas twice": ",Unnamed: 0,größe,dose,y\n0,0,0.5,1200,3\n1,1,-1.25,34,0.1\n2,2,2,5,-7\n",
    "R": '"größe" "dose" "y"\n"1" 0.5 1200 3\n"2" -1.25 34 0.1\n"4" 2 5 -7\n',
    "R with commas": "größe,dose,y\n1,0.5,1200,3\n2,-1.25,34,0.1\n3,2,5,-7\n",
    "row counter": "Trial\n#,größe,dose,y\n1,0.5,1200,3\n2,-1.25,34,0.1\n3,2,5,-7\n",
    "savetxt": "# " + CLEAN,
    "target first": " Y ,größe,dose\n3,0.5,1200\n0.1,-1.25,34\n-7,2,5\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_reads_alike(tmp_path, form):
    rows = read(tmp_path, SAVED[form])
    assert (rows.features.tolist(), rows.target.tolist()) == (FEATURES, TARGET)
    assert rows.columns == ("größe", "dose")


@pytest.mark.parametrize("content", [BODY, "Trial 7\n\n" + BODY, ",0,1,2\n0,0.5,1200,3\n1,-1.25,34,0.1\n2,2,5,-7\n"])
def test_columns_without_names(tmp_path, content):
    rows = read(tmp_path, content)
    assert (rows.features.tolist(), rows.columns) == (FEATURES, ("column 1", "column 2"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\na,b\n1,2\n,4\n", r"t\.csv, row 5, column 'a': the cell is empty"),
        ("a,b\n1,2\n3,NaN\n", "row 3, column 'b': 'NaN'"),
        ("a,b\n1,2\n1e999,3\n", "row 3, column 'a'"),
        ("a,b\n1,2\n1_0,3\n", "row 3, column 'a'.*problem.ignore"),
        ("a,b\n1,2\n#N/A,3\n", "row 3, column 'a'"),
        ('a,b\n1,2\n"3\n4",5\n', "row 3, column 'a'"),
        ('a,b\n1,2\n3,"4\n5,6\n', "row 3.*quotation"),
        ("a;b\n1,234;2\n5;6\n", "row 2, column 'a'.*1234.*problem.decimal"),
        ("a;b\n1.234;2\n5;6\n", "row 2, column 'a'.*problem.decimal"),
        ("a;b\n1,5;2\n5.5;6\n", "row 3, column 'a'.*decimal mark"),
        ("a,b\n7,5,3\n9,25,4\n", "header has 2 names"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "row 3, column 3"),
        ("a,b,c\nkg,m,s\n1,2,3\n4,5,6\n", "row 2, column 'a'"),
        ("NA,NA\n1,2\n3,4\n", "row 1, column 1"),
        ("1,x,3\n4,5,6\n7,8,9\n", "row 1, column 2.*problem.header"),
        ("0,1\n0.5,1.5\n1.5,2.5\n2.5,3.5\n", "row 1.*problem.header"),
        (",a,b\nx,1,2\ny,3,4\nTotal,4,6\n", "row 4.*sums up"),
        ("a,a,y\n1,2,3\n", "2 columns called 'a'"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
        (b"\x7fELF\x00\x01\x02", "not a text file"),
    ],
)
def test_faults_are_located(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("first", ["?,yes", "abc,yes"])
def test_a_bad_first_row_is_not_taken_for_a_header(tmp_path, first):
    with pytest.raises(InputError, match="row 1, column 1"):
        read(tmp_path, f"{first}\n1,no\n2,yes\n", classify=True)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "a;b\n1,234;2\n", decimal=",").features.tolist() == [[1.234]]
    assert read(tmp_path, "a;b\n1,234;2\n", decimal=".").features.tolist() == [[1234]]
    assert read(tmp_path, "0,1\n5,6\n", header=False).target.tolist() == [1, 6]
    assert read(tmp_path, "2023,2024\n5,6\n", header=True).columns == ("2023",)
    assert read(tmp_path, "# a,b\n5,6\n7,8\n", header=True).target.tolist() == [6, 8]
    rows = read(tmp_path, "note,a,b,c\n,1,2,3\nok,4,5,6\n", target=2, ignore=("NOTE",))
    assert (rows.columns, rows.target.tolist()) == (("b", "c"), [1, 4])
    with pytest.raises(InputError, match="Did you mean 'dose'"):
        read(tmp_path, CLEAN, target="dosse")


def test_labels_have_one_spelling_and_a_numeric_order(tmp_path):
    rows = read(tmp_path, "x,label\n1,+10\n2,9.0\n3,10\n", classify=True)
    assert (rows.labels, rows.target.tolist()) == (("9", "10"), [1, 0, 1])
    assert read(tmp_path, "x,label\n1,sick\n", classify=True).labels == ("sick",)
    with pytest.raises(InputError, match=r"row 4.*'a', 'b', 'c'"):
        read(tmp_path, "x,label\n1,a\n2,b\n3,c\n", classify=True)


@pytest.mark.parametrize("delimiter", [",", ";", " "])
def test_long_files_are_exact_and_name_the_right_row(tmp_path, delimiter):
    values = np.random.default_rng(0).normal(size=(600, 3))
    lines = ["Title", "", delimiter.join("abc"), *(delimiter.join(map(repr, row)) for row in values.tolist())]
    lines.insert(300, "")
    assert read(tmp_path, "\n".join(lines)).features.tobytes() == values[:, :2].tobytes()
    lines[500] = delimiter.join(["1", "inf", "2"])
    with pytest.raises(InputError, match="row 501, column 'b'"):
        read(tmp_path, "\n".join(lines))


def test_long_files_with_text_or_decimal_commas(tmp_path):
    lines = [f'"r{row}",{row}.5, {"ab"[row % 2]}' for row in range(600)]
    for extra, count in ([], 600), (["# a note"], 600), (["#r600,600.5,a"], 601):
        rows = read(tmp_path, "\n".join([",x,label", *lines, *extra]), classify=True)
        assert (rows.features.ravel().tolist(), rows.labels) == ([row + 0.5 for row in range(count)], ("a", "b"))
    assert read(tmp_path, "x;y\n" + "0,5;1,234\n" * 600).target.tolist() == [1.234] * 600
    with pytest.raises(InputError, match=r"row 602.*problem\.decimal"):
        read(tmp_path, "x;y\n" + "0,5;1\n" * 600 + "1.234;1")


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Trial")
    for row in [["Title"], [], [None, "a", "y"], [None, 1.234, 2], [None, "0,5", 4]]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert read_dataset("t.xlsx", tmp_path, TableOptions(), classes=0).rows.features.tolist() == [
        [1.234],
        [0.5],
    ]
    book.copy_worksheet(sheet)["B5"] = None
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"problem\.sheet"):
        read_dataset("t.xlsx", tmp_path, TableOptions(), classes=0)
    with pytest.raises(InputError, match="row 5, column 'a'"):
        read_dataset("t.xlsx", tmp_path, TableOptions(sheet="trial copy"), classes=0)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("P_max,Name,c1,note\n80,G1,2,\n50,G2,1.5,old\n", ("G1", "G2")),
        ("id,c1,pmax\n7,2,80\n9,1.5,50\n", ("7", "9")),
        (",c1,pmax\nG1,2,80\nG2,1.5,50\n", ("G1", "G2")),
        ("2 80\n1.5 50\n", ()),
    ],
)
def test_parameters(tmp_path, content, names):
    (tmp_path / "p.csv").write_text(content)
    rows, found = read_parameters("p.csv", tmp_path, TableOptions(), ["c1", "pmax"])
    assert (rows.features.tolist(), found, rows.target.size) == ([[2, 80], [1.5, 50]], names, 0)
    with pytest.raises(InputError, match="c2"):
        read_parameters("p.csv", tmp_path, TableOptions(), ["c2", "c1", "pmax"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-32"])
def test_symbols_in_names_survive_every_encoding(tmp_path, encoding):
    assert read(tmp_path, "T (°C);µ;€\n1,5;2;3\n".encode(encoding)).columns == ("T (°C)", "µ")


def test_paths_that_are_not_files(tmp_path):
    (tmp_path / "table.csv").touch()
    with pytest.raises(InputError, match=r"Did you mean 'table\.csv'"):
        read_text(tmp_path / "tabel.csv")
    with pytest.raises(InputError, match="directory"):
        read_text(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["paper", "dispatch"])
def test_a_bundled_scenario_needs_no_heavy_library(tmp_path, scenario):
    script = f"""
import sys, pathlib
from qdpd.scenarios import inputs, loading
from qdpd.scenarios.graphs import formats, graph
ring = inputs.load_inputs(loading.open_source({scenario!r})).graph
formats.store_graph(ring, pathlib.Path()), graph.extreme_eigenvalues(ring.size, ring.arcs, ring.weights)
assert not {{"networkx", "scipy", "sklearn", "openpyxl", "pandas", "pyarrow"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), ("|", ".")]),
    st.sampled_from(["a b c\n", ""]),
)
def test_any_floats_come_back_exactly(tmp_path_factory, values, dialect, header):
    delimiter, mark = dialect
    text = header + "\n".join(" ".join(map(repr, row)) for row in values)
    rows = read(tmp_path_factory.getbasetemp(), text.replace(".", mark).replace(" ", delimiter), decimal=mark)
    assert np.column_stack([rows.features, rows.target]).tobytes() == np.array(values).tobytes()


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.text('012a,,;.\n\n\t "#:-', max_size=30), st.sampled_from([None, True, False]))
def test_any_text_is_read_or_refused(tmp_path_factory, text, header):
    try:
        rows = read(tmp_path_factory.getbasetemp(), text, header=header)
    except InputError:
        return
    assert rows.features.shape == (len(rows.target), len(rows.columns))
    assert np.isfinite(rows.features).all()
