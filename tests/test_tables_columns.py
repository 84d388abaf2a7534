"""Delimiters, gaps, categories, classes and formulas: the right values, and advice that works when followed."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from files_support import advice, load, refusal, write
from hypothesis import given
from hypothesis import strategies as st
from lan_support import Meeting
from support import qdpd as command
from support import qdpd_json, settings

import qdpd
from qdpd.scenarios.tables import samples
from qdpd.scenarios.tables.shares import align_columns, merge_labels

CARS = '1.5   2   3.0\t"red van"\n2.5   1   4.0\t"blue car"\n3.5   4   8.0\t"old bus"\n'
GAPS = "a,b,y\n1,,2\n2,?,3\n3,NA,5\n4,1,4\n5,2,\n6,3,1\n"
TEXT_FIRST = "p,1.5,2\nq,2.5,3\np,3.5,5\nq,4,4\n"


def rows_of(content, name="t.csv", **problem):
    return load(write(content, name), **problem).problem.shares[0]


@pytest.mark.parametrize(
    "text",
    [
        CARS,
        CARS.replace("   ", " "),
        CARS.replace("2.5   ", "2.5\t"),
        CARS.replace("\t", " ").replace("red ", "red, ").replace("blue ", "blue, ").replace("old ", "old, "),
        "a b y\tname\n" + CARS,
        CARS * 200,
    ],
)
def test_spaces_and_tabs_together(text):
    (ignore,) = (keys for keys in advice(refusal(rows_of, text)) if "ignore" in keys)
    for keys in ignore, {"ignore": 4, "delimiter": "space"}:
        rows = rows_of(text, **keys)
        assert (rows.features[:3].tolist(), rows.target[:3].tolist()) == ([[1.5, 2], [2.5, 1], [3.5, 4]], [3, 4, 8])


def test_a_doubt_about_spaces_is_told_and_settled():
    phones = "555 1234\t1\t2\n555 9876\t3\t4\n"
    (notice,) = load(write(phones)).notices
    settled = load("t.csv", ignore=1, **advice(notice)[0])
    assert (settled.problem.shares[0].features.tolist(), settled.notices) == ([[1], [3]], ())
    assert load(write("phone\ta\ty\n" + phones), ignore="phone").notices == ()
    grouped = load(write("130 250\t1\n165 350\t2\n"))
    assert grouped.problem.shares[0].features.tolist() == [[130250], [165350]]
    assert load("t.csv", **advice(grouped.notices[0])[0]).problem.shares[0].features.tolist() == [
        [130, 250],
        [165, 350],
    ]


def test_numbers_that_share_a_cell():
    text = "1 2\tred van\t3\n4 5\tbus\t6\n"
    keys = advice(refusal(rows_of, text))[0]
    assert "double quotes" in refusal(rows_of, text, **keys)
    assert rows_of(text.replace("red van", '"red van"'), ignore=3, **keys).features.tolist() == [[1, 2], [4, 5]]


@pytest.mark.parametrize("repeats", [1, 300])
@pytest.mark.parametrize(("mark", "key"), [(":", ":"), ("::", "::"), ("\t", "\\t"), ("\t", "TAB"), (", ", ", ")])
def test_any_delimiter(mark, key, repeats):
    rows = rows_of(("a_b_y\n" + "1.5_2_3\n4_5_6\n" * repeats).replace("_", mark), delimiter=key)
    assert (rows.columns, rows.features.tolist()) == (("a", "b"), [[1.5, 2], [4, 5]] * repeats)


@pytest.mark.parametrize("key", ["", "tabs", '"', "\n", ".", "1"])
def test_what_cannot_be_a_delimiter(key):
    assert "problem.delimiter" in refusal(rows_of, "1,2\n", delimiter=key)


def test_gaps_are_counted_by_column_and_skipped_on_request():
    message = refusal(rows_of, GAPS)
    assert "4 of 6 rows (3 in column 'b', 1 in column 'y')" in message
    drop, ignore = advice(message)
    dropped = load("t.csv", **drop)
    assert (dropped.problem.shares[0].features.tolist(), dropped.problem.shares[0].target.tolist()) == (
        [[4, 1], [6, 3]],
        [4, 1],
    )
    assert "skipped 4 of 6 rows" in dropped.notices[0]
    assert load("t.csv", **drop, **ignore).problem.shares[0].target.tolist() == [2, 3, 5, 4, 1]
    assert "less the 4 rows that problem.missing skipped, has 2 rows" in refusal(load, "t.csv", agents=3, **drop)


def test_gaps_in_every_row_are_not_met_with_drop():
    for keys in {}, {"missing": "drop"}:
        (fix,) = advice(refusal(rows_of, "a,b,y\n1,,2\n3,NA,4\n", **keys))
        assert load("t.csv", **keys, **fix).problem.shares[0].features.tolist() == [[1], [3]]


@pytest.mark.parametrize(
    ("text", "keys", "features"),
    [
        ("1,2,\n3,4,\n5,6,7\n", {}, [[5, 6]]),
        ("a,y\n1,None\n.,2\ninf,3\n4,5\n", {}, [[4]]),
        ("a,y\n1,?\n2,none\n3,some\n", {"cost": "logistic"}, [[2], [3]]),
        ("site,a,y\n,1,2\nx,3,4\n", {"split": "site"}, [[3]]),
        ("c,y\n?,1\nx,2\n", {"categorical": "c"}, [[1]]),
        ("a\ty\n0,5\t\n1,250\t2\n", {}, [[1.25]]),
        ("a,y\n" + "nan,1\n2,3\n" * 300, {}, [[2]] * 300),
    ],
)
def test_gaps_of_every_kind(text, keys, features):
    assert {"missing": "drop"} in advice(refusal(rows_of, text, **keys))
    assert rows_of(text, missing="drop", **keys).features.tolist() == features


@pytest.mark.slow
@given(st.lists(st.lists(st.integers(3, 9) | st.sampled_from(["", "NA", "?"]), min_size=3, max_size=3), max_size=8))
def test_exactly_the_whole_rows_are_kept(tmp_path_factory, cells):
    cells = [*cells, [3, 4, 5]]
    text = "a,b,y\n" + "".join(",".join(map(str, row)) + "\n" for row in cells)
    rows = rows_of(text, str(tmp_path_factory.getbasetemp() / "t.csv"), missing="drop")
    whole = [row for row in cells if all(isinstance(cell, int) for cell in row)]
    assert np.column_stack([rows.features, rows.target]).tolist() == whole


def test_a_column_of_text_is_encoded_or_left_out_by_number():
    encode, ignore = advice(refusal(rows_of, TEXT_FIRST))
    assert (encode, ignore) == ({"categorical": 1}, {"ignore": 1})
    assert rows_of(TEXT_FIRST, **ignore).features.tolist() == [[1.5], [2.5], [3.5], [4]]
    rows = rows_of(TEXT_FIRST, **encode)
    assert rows.columns == ("column 1=p", "column 1=q", "column 2")
    assert rows.features.tolist() == [[1, 0, 1.5], [0, 1, 2.5], [1, 0, 3.5], [0, 1, 4]]


def test_all_columns_of_text_are_named_at_once():
    text = "id,größe,a,note,y\n1,s,2,,3\n2,m,4,new,5\n"
    encode, ignore = advice(refusal(rows_of, text, ignore="id"))
    assert ignore == {"ignore": ["id", "größe", "note"]} and rows_of(text, **ignore).columns == ("a",)
    assert rows_of(text, ignore=[1], missing="drop", **encode).columns == ("größe=m", "a", "note=new")


def test_categories_that_are_numbers_or_look_alike():
    assert rows_of("c,y\n10,1\n2.0,2\n2,3\n", categorical="c").columns == ("c=2", "c=10")
    assert "'Red', 'red'" in load(write("c,y\nRed,1\nred,2\n"), categorical="c").notices[0]


def test_a_table_with_no_numbers_keeps_its_first_row():
    keys, body = {"cost": "logistic", "categorical": [1, 2]}, "x,s,e\nb,s,p\nx,y,p\nb,y,e\n"
    assert len(rows_of(body, **keys).target) == len(rows_of("cap,skin,kind\n" + body, **keys).target) == 4
    assert rows_of("# cap,skin,kind\n" + body, **keys).columns[0] == "cap=b"
    assert "problem.header" in refusal(rows_of, "x,skin,kind\n" + body, **keys)
    assert len(load("t.csv", header=True, **keys).problem.shares[0].target) == 4


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (TEXT_FIRST, {"categorical": 1, "target": 1}, "is the target"),
        (TEXT_FIRST, {"categorical": 9}, "columns 1 to 3"),
        (TEXT_FIRST, {"ignore": 0}, "columns 1 to 3"),
        (TEXT_FIRST, {"ignore": "--1"}, "no column '--1'"),
        (TEXT_FIRST, {"ignore": [1.5]}, "a list of names or numbers"),
        (TEXT_FIRST, {"missing": "skip"}, "must be 'drop'"),
        ("c,c=x,y\nx,1,2\n", {"categorical": "c"}, "Rename it"),
        ("1 1:2\n0 1:3\n", {"categorical": 1}, "LIBSVM"),
        ("a,y\n'1',2\n'3',4\n", {}, "marks around it"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 5\n", {}, "only as a graph"),
    ],
)
def test_refusals(text, keys, words):
    assert words in refusal(rows_of, text, **keys)


def test_too_many_categories(monkeypatch):
    monkeypatch.setattr(samples, "MAX_TABLE_CELLS", 11)
    assert "column 1 has 2 categories" in refusal(rows_of, TEXT_FIRST, categorical=1)


@pytest.mark.slow
def test_agents_that_see_different_categories(commands):
    parts = ["c,a,y\nred,1,2\nred,2,5\nblue,4,1\n", "y,a,C,extra\n3,1,green,7\n4,5,red,7\n9,,blue,7\n"]
    files = [write(part, f"rows-{agent}.csv") for agent, part in enumerate(parts, 1)]
    scenario = write(
        '[network]\ntopology = "path"\nagents = 2\n[problem]\ncost = "least-squares"\nl2 = 0.1\n'
        'categorical = "c"\nmissing = "drop"\nignore = "extra"\n',
        "s.toml",
    )
    meeting = Meeting(commands, "coordinator", scenario)
    agents = meeting.join("--id", 1, "--count", 2, "--data", "rows-{id}.csv", "--allow-disclosure")
    private = meeting.result(agents)
    assert "rows-2.csv: skipped 1 of 3 rows" in agents.err and "rows-1.csv has no column 'extra'" in agents.err
    assert private["model"]["features"] == ["c=blue", "c=green", "c=red", "a"]
    assert private["digest"] == qdpd.run(scenario, problem={"data": files}, engine="memory").digest
    features = np.array([[0, 0, 1, 1], [0, 0, 1, 2], [1, 0, 0, 4], [0, 1, 0, 1], [0, 0, 1, 5]])
    scaled, target = (features - features.mean(axis=0)) / features.std(axis=0), np.array([2, 5, 1, 3, 4])
    weights = np.linalg.solve(scaled.T @ scaled / 5 + 0.1 * np.eye(4), scaled.T @ target / 5)
    assert private["x"] == pytest.approx([*weights, 3], abs=1e-5)
    assert "no column 'exra'" in refusal(load, files, agents=2, ignore="exra")


def test_categories_align_by_place_where_there_is_no_header():
    names = [["column 1=q", "column 2"], ["c=p", "c=r", "a"]]
    assert align_columns(names, [False] * 2, True) == (("c=p", "c=q", "c=r", "a"), [[1, 3], [0, 2, 3]])
    assert "only some agents" in refusal(align_columns, [["a=1", "b"], ["b=1", "a"]], [False] * 2, True)
    assert "lacks the column 'c'" in refusal(align_columns, [["c=1", "b"], ["b"]], [False] * 2, True)


@pytest.mark.slow
def test_a_frame_with_gaps_and_categories_runs_again_from_its_folder(caplog):
    frame = pd.DataFrame({"c": ["p", None, "q", "p", "q"], "a": [1, 2, np.nan, 4, 6], "y": [1.0, 2, 3, 5, 4]})
    problem = {"cost": "least-squares", "data": frame, "categorical": "c", "missing": "drop"}
    run = qdpd.run(network={"topology": "path", "agents": 2}, problem=problem, engine="memory")
    assert "skipped 2 of 5 rows" in caplog.text and run.status == "converged"
    assert qdpd.run(run.folder / "scenario.toml", engine="memory").digest == run.digest


@pytest.mark.slow
def test_the_commands_show_notices():
    write(GAPS), write("0 1\n1 1\n", "net.txt")
    text = '[network]\ntopology = "net.txt"\n[problem]\ncost = "huber"\nl2 = 1.0\ndata = "t.csv"\nmissing = "drop"\n'
    scenario = write(text, "s.toml")
    ran = command("run", scenario, "--engine", "memory", *settings(problem__ignore=1)).stderr
    for shown in ran, " ".join(qdpd_json("check", scenario)["notes"]):
        assert "skipped 4 of 6 rows" in shown and "ignored 1 self-loop" in shown


@pytest.mark.parametrize(
    ("negative", "positive"),
    [
        ("'-1'", "'1'"),
        ("'-1'", "'+1'"),
        ("b'-1'", "b'1'"),
        ("‘-1’", "‘1’"),
        ("“−1”", "“1”"),
        ('"""-1"""', '"""1"""'),
        ("[-1]", "[1]"),
        ("'0.25'", "'0.5'"),
        ("-1", "'1'"),
        ("bad", "'very good'"),
        ("-", "+"),
    ],
)
def test_quoting_does_not_decide_the_positive_class(negative, positive):
    rows = rows_of(f"0.5,{positive}\n1.5,{negative}\n2.5,{positive}\n", cost="logistic")
    assert rows.target.tolist() == [1, 0, 1]
    assert merge_labels([rows.labels[1:], rows.labels[:1]]) == rows.labels


def test_one_class_in_two_spellings():
    assert rows_of("1,'1'\n2,1\n3,'-1'\n", cost="logistic").target.tolist() == [1, 1, 0]
    assert "spell each class alike" in refusal(merge_labels, [["'1'"], ["1"]])


@pytest.mark.parametrize("header", ["kind,a,b\n", ""])
@pytest.mark.parametrize(("no", "yes"), [("no", "yes"), ("0", "1")])
def test_a_class_that_is_not_the_last_column(header, no, yes):
    text = f"{header}{yes},1.5,2.1\n{no},2.5,3.2\n{yes},3.5,5.3\n{no},4,4.4\n"
    (fix,) = advice(refusal(rows_of, text, cost="logistic"))
    assert list(fix) == ["target"] and rows_of(text, cost="logistic", **fix).target.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("name", ["t.svm", "t"])
@pytest.mark.parametrize("labels", ["1,2", "1,2,3", "1, 2", "a,b"])
def test_several_labels_in_a_libsvm_row(name, labels):
    assert "row 2" in (message := refusal(rows_of, f"3 1:2 2:1\n{labels} 1:1 2:3\n2 2:1\n", name))
    assert "several labels" in message
    assert rows_of("1,5 1:0,5\n", name, **advice(message)[0]).target.tolist() == [1.5]


def test_a_libsvm_column_is_ignored_by_its_index():
    files = [write("1 0:1 1:2 2:3\n", "a.svm"), write("2 1:4 2:5\n", "b.svm")]
    shares = load(files, 2, ignore=1, index_base=0).problem.shares
    assert [rows.features.tolist() for rows in shares] == [[[1, 3]], [[0, 5]]]


def workbook(rows, saved=None):
    """openpyxl saves formulas with no value. `saved` is what a formula's cell holds instead."""
    book, plain, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(edited, "w") as copy:
        for name in source.namelist():
            content = source.read(name)
            copy.writestr(name, re.sub(rb"><f>[^<]*</f><v ?(/|></v)>", saved, content) if saved else content)
    return write(edited.getvalue(), "t.xlsx")


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ([[1, 2, "=A1+B1"], [3, 5, "=A2+B2"]], "row 1, column 3"),
        ([["=B1", 2, 3], ["=B2", 5, 6]], "row 1, column 1"),
        ([["a", "y"], [1, 2], ["=A2", "=B2"], [4, 5]], "row 3, column 'a'"),
        ([["=A2", "=B2"], [1, 2], [4, 5]], "row 1, column 1"),
        ([["a", "y"], [1, 2], [3, "=A3"]], "row 3, column 'y'"),
        ([["a", "=B2"], [1, 2], [4, 5]], "row 1, column 2"),
        ([["=1", "=2"], ["=3", "=4"]], "row 1, column 1"),
    ],
)
@pytest.mark.parametrize("saved", [None, b"><f>1</f><v>0</v>", b' t="str"><f>1</f>'])
def test_formulas_with_no_saved_value(rows, place, saved):
    assert f"{place}: the formula has no saved value" in refusal(load, workbook(rows, saved), missing="drop")


def test_a_generators_unknown_column_of_formulas_is_not_overlooked():
    rows = [["c1", "pmin", "pmax", "extra"], [8, 0, 50, "=A2"], [9, 0, 50, "=A3"]]
    assert "no saved value" in refusal(load, workbook(rows), 2, cost="dispatch", demand=10)


def test_a_formula_beside_the_table_is_not_overlooked():
    message = refusal(load, workbook([["a", "y"], [1, 2], [3, 4, None, "=A3"], [5, 6]]))
    assert "row 3, column 3: the row has 4 cells" in message


def test_formulas_that_do_no_harm():
    rows = [["a", "y", "f"], [1, 2, "=A2"], [3, 4, "=A3"]]
    assert load(workbook(rows), ignore="f").problem.shares[0].columns == ("a",)
    assert load(workbook(rows, b"><f>1</f><v>7</v>")).problem.shares[0].features.tolist() == [[1, 7], [3, 7]]
    empty_text = workbook([[1, 2, "=1"], [3, 4, "=1"]], b' t="str"><f>""</f><v></v>')
    assert load(empty_text).problem.shares[0].target.tolist() == [2, 4]
    Path("t.xlsx").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(512))
    assert "password" in refusal(load, "t.xlsx")
