"""Tables that a reader could misread in silence. Each gives the right fit with a notice, or a refusal with the fix."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import tomli_w
from files_support import load, refusal, write
from lan_support import Meeting
from support import qdpd as command
from support import qdpd_json, settings

import qdpd

SHORT, LONG = 12, 900
"""Numbers of rows: the second goes on beyond the rows that settle the layout."""
NAMES = ["hours", "staff", "cost"]


def samples(count):
    rng = np.random.default_rng(0)
    features = rng.integers(1, 20, (count, 2))
    return np.column_stack([features, features @ [3, -1] + rng.integers(0, 7, count)]).tolist()


def text(header, rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [header, *rows] if row)


def beside(labels, rows):
    return [[label, *row] for label, row in zip(labels, rows, strict=True)]


def run(data, **problem):
    network, algorithm = {"topology": "ring", "agents": 3}, {"name": "self-tuning-admm"}
    problem = {"cost": "least-squares", "data": data, **problem}
    return qdpd.run(network=network, problem=problem, algorithm=algorithm, engine="memory")


def assert_fits(rows, data, **problem):
    """The run's model is NumPy's least-squares fit of exactly these rows."""
    table = np.array(rows, float)
    design = np.column_stack([table[:, :2], np.ones(len(table))])
    model = run(data, **problem).summary["model"]
    assert [*model["weights"], model["intercept"]] == pytest.approx(np.linalg.lstsq(design, table[:, 2])[0], rel=1e-5)


def read(data, **problem):
    """The rows with their target last, the features' names, and the notices."""
    inputs = load(data, **problem)
    (rows,) = inputs.problem.shares
    return np.column_stack([rows.features, rows.target]).tolist(), list(rows.columns), " ".join(inputs.notices)


def workbook(rows, hidden_rows=(), hidden_columns=""):
    book = openpyxl.Workbook()
    for row in [NAMES, *rows]:
        book.active.append(row)
    for row in hidden_rows:
        book.active.row_dimensions[row].hidden = True
    for column in hidden_columns:
        book.active.column_dimensions[column].hidden = True
    book.save("t.xlsx")
    return "t.xlsx"


@pytest.mark.parametrize("count", [SHORT, LONG])
@pytest.mark.parametrize(("mark", "every"), [("#", 1), ("#", 3), ("%", 3), ("//", 3)])
@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_row_with_the_tables_shape_is_data(count, mark, every, delimiter):
    rows = samples(count)
    tags = [f"{'W' if row % every else mark}{100 + row}" for row in range(count)]
    content = text(["tag", *NAMES], beside(tags, rows), delimiter) + "# checked by hand\n"
    found, names, told = read(write(content), ignore="tag")
    assert (found, names) == (rows, NAMES[:2])
    assert f"read {count // every} rows" in told and f"skipped 1 row ({count + 2}) as comments" in told


def test_rows_whose_id_starts_with_a_hash_are_fitted():
    rows = samples(SHORT)
    tags = [f"{'W#'[row % 2]}{row}" for row in range(SHORT)]
    assert_fits(rows, write(text(["tag", *NAMES], beside(tags, rows))), ignore="tag")


@pytest.mark.parametrize("count", [SHORT, LONG])
@pytest.mark.parametrize("header", ["tag", "# tag"])
def test_a_comment_above_the_header_is_never_data(count, header):
    rows = samples(count)
    content = "Trial 7\n# size,1,2,3\n" + text([header, *NAMES], beside(map("W{}".format, range(count)), rows))
    found, _, told = read(write(content), ignore="tag")
    assert found == rows and "1 row (1) above the table" in told and "1 row (2) as comments" in told


@pytest.mark.parametrize("count", [SHORT, LONG])
def test_a_row_of_numbers_that_is_commented_out_is_asked_about(count):
    rows = samples(count)
    assert read(write(text(NAMES, [*rows, ["# checked in", 2024, 2025]])))[0] == rows
    message = refusal(read, write(text(NAMES, [*rows, ["# 1", 2, 3]])))
    assert f"t.csv, row {count + 2}, column 'hours'" in message and "delete it or its mark" in message


@pytest.mark.parametrize("name", ["rownames", "Row.names", "", "Unnamed: 0"])
def test_a_row_index_is_no_feature_and_is_told(name, caplog):
    rows = samples(SHORT)
    assert_fits(rows, write(text([name, *NAMES], beside(range(1, SHORT + 1), rows))))
    assert "took 1 column" in caplog.text


def test_hidden_rows_are_skipped_and_hidden_columns_are_told(caplog):
    rows = samples(SHORT)
    assert_fits(rows, workbook([*rows[:2], [5, 5, 900], *rows[2:]], hidden_rows=[4], hidden_columns="B"))
    assert "skipped 1 row (4), hidden" in caplog.text and "1 hidden column ('B')" in caplog.text


@pytest.mark.parametrize("count", [SHORT, LONG])
def test_na_among_text_is_text(count, caplog):
    rows = samples(count)
    data = write(text(["region", *NAMES], beside(["EU", "NA", "APAC"] * (count // 3), rows)))
    assert_fits(rows, data, split="region")
    assert f"NA is read as text in {count // 3} rows of column 'region'" in caplog.text
    assert read(data, categorical="region", missing="drop")[1][:3] == ["region=APAC", "region=EU", "region=NA"]


def test_na_among_numbers_or_beside_two_classes_is_a_gap():
    data = write("dose,code,y\n1,7,yes\n2,NA,no\n3,8,NA\n4,7,no\n")
    assert "gaps in 2 of 4 rows" in refusal(read, data, cost="logistic", categorical="code")
    assert read(data, cost="logistic", categorical="code", missing="drop")[0] == [[1, 1, 1], [4, 1, 0]]


@pytest.mark.parametrize("count", [SHORT, LONG])
def test_single_quotes_are_no_part_of_a_name(count):
    rows = samples(count)
    data = write(text([f"'{name}'" for name in NAMES], rows, "\t"))
    assert read(data, target="cost")[:2] == read(data, target="'cost'")[:2] == (rows, NAMES[:2])


def test_a_known_format_with_no_reader_is_named():
    arff = "% Weka\n@RELATION t\n@ATTRIBUTE x NUMERIC\n@ATTRIBUTE class {a,b}\n@DATA\n1,a\n2,b\n"
    for name in "t.arff", "t.txt":
        assert "is an ARFF file" in (message := refusal(read, write(arff, name))) and "CSV" in message
    scipy.io.savemat("t.mat", {"X": np.eye(3)})
    for name in "t.mat", shutil.copy("t.mat", "t.dat"):
        assert "MATLAB .mat file" in (message := refusal(read, name)) and "writematrix" in message


def test_parquet():
    frame = pd.DataFrame(rows := samples(SHORT), columns=NAMES)
    frame.assign(site=pd.Categorical(["a", "b", "c"] * 4)).to_parquet("t.parquet")
    assert_fits(rows, "t.parquet", split="site", target="cost")
    frame.set_axis(pd.Index(range(5, 5 + SHORT), name="id")).to_parquet("indexed")
    found, _, told = read("indexed")
    assert found == rows and "the row index, 'id'" in told
    frame.astype("Int64").mask(frame == rows[0][2]).to_parquet("t.parquet")
    assert "t.parquet, row 1, column 'cost'" in refusal(read, "t.parquet")
    assert "not a readable Parquet file" in refusal(read, write(Path("indexed").read_bytes()[:-20], "t.parquet"))


def test_libsvm_indices_may_come_in_any_order_and_a_fault_names_its_row():
    lines = ["# made by hand", "", *["1 qid:3 10:0.5 2:4 # a note"] * 40]
    assert read(write("\n".join(lines)))[0] == [[0, 4, *[0] * 7, 0.5, 1]] * 40
    assert read(write("no 2:0,5 1:3\nyes 1:1\n"), cost="logistic", decimal=",")[0] == [[3, 0.5, 0], [1, 0, 1]]
    for row, fault in (3, "1 2:x"), (17, "1 2:1 2:3"), (42, "1 2"):
        assert f"t.csv, row {row}: " in refusal(read, write("\n".join([*lines[: row - 1], fault, *lines[row:]])))


@pytest.mark.slow
def test_agents_that_bring_no_rows_import_no_reader(commands, monkeypatch):
    problem = {"cost": "least-squares", "data": write(text(NAMES, samples(LONG)))}
    write(tomli_w.dumps({"network": {"topology": "ring", "agents": 3}, "problem": problem}), "s.toml")
    meeting = Meeting(commands, "coordinator", "s.toml")
    Path("broken").mkdir()
    for name in "pandas", "sklearn", "pyarrow", "openpyxl":
        write("raise SystemExit(9)", f"broken/{name}.py")
    monkeypatch.setenv("PYTHONPATH", str(Path("broken").resolve()))
    assert meeting.result(meeting.join("--count", 3))["status"] == "converged"


def earlier_forms():
    """Files that release 0.1 read as the clean table, and that the present rules read otherwise, or refuse."""
    rows = samples(SHORT)
    tagged = beside(map("W{}".format, range(SHORT)), rows)
    return {
        "hash": lambda: (text(["tag", *NAMES], tagged), text(["tag", *NAMES], [*tagged, ["#9", 5, 5, 900]])),
        "numbered": lambda: (text([], rows), text([0, 1, 2], rows)),
        "gap": lambda: (text(["tag", *NAMES], tagged), text(["tag", *NAMES], [*tagged, ["NA", 5, 5, 900]])),
        "zero": lambda: (text(NAMES, [*rows, ["-0.0", 1, 2]]), text(NAMES, [*rows, ["-0", 1, 2]])),
        "hidden": lambda: (text(NAMES, rows), Path(workbook(rows, hidden_rows=[4])).read_bytes()),
        "rownames": lambda: (text(["id", *NAMES[1:]], rows), text(["rownames", *NAMES[1:]], rows)),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "keys"),
    [
        ("hash", {"ignore": "tag"}),
        ("numbered", {}),
        ("gap", {"categorical": "tag", "missing": "drop", "l2": 1.0}),
        ("zero", {}),
        ("hidden", {}),
        ("rownames", {}),
    ],
)
def test_a_folder_that_keeps_the_users_file_resumes_with_the_rows_that_were_run(form, keys):
    clean, kept = earlier_forms()[form]()
    problem = {"cost": "least-squares", "data": write(clean), **keys}
    write(tomli_w.dumps({"network": {"topology": "ring", "agents": 3}, "problem": problem}), "s.toml")
    whole = qdpd.run("s.toml", stop={"rounds": 40, "tolerance": 0}, engine="memory")
    qdpd.run("s.toml", stop={"rounds": 20, "tolerance": 0}, engine="memory", out="run")
    scenario = tomllib.loads(Path("run/scenario.toml").read_text())
    scenario["problem"]["data"] = "inputs/data.csv"
    write(kept, "run/inputs/data.csv"), write(tomli_w.dumps(scenario), "run/scenario.toml")
    command("inspect", "run", "--verify")
    assert qdpd_json("resume", "run", "--engine", "memory", *settings(stop__rounds=40))["digest"] == whole.digest
