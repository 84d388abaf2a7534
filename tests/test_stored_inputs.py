"""What is kept of a table holds only what the run used, and is enough to run it again."""

import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.sparse import random_array
from support import ROOT, qdpd_json, settings
from support import qdpd as command

import qdpd

SECRET_TEXT, SECRET_NUMBER = "Rumpelstiltskin", 867530.9125
RING, SHORT = {"topology": "ring", "agents": 3}, {"rounds": 6, "tolerance": 0}
LEARNING = {"cost": "least-squares", "target": "y", "ignore": ["patient", "income"], "missing": "drop"}


def patients(rows=12, seed=0):
    """The secrets are in two ignored columns, and in a last row that lacks a value."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(size=rows).round(3), "b": rng.normal(size=rows).round(3)})
    frame = frame.assign(patient=SECRET_TEXT, income=SECRET_NUMBER, y=rng.normal(size=rows).round(3))
    frame.loc[rows - 1, ["a", "b"]] = SECRET_NUMBER, np.nan
    return frame


def write(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def workbook():
    book, frame = openpyxl.Workbook(), patients()
    book.active.title = "visits"
    for row in [list(frame), *frame.astype(object).where(frame.notna(), None).values.tolist()]:
        book.active.append(row)
    book.create_sheet("addresses").append([SECRET_TEXT, SECRET_NUMBER])
    book.save("book.xlsx")
    return "book.xlsx"


def matpower_case():
    case = gzip.decompress((ROOT / "tests/fixtures/pglib/pglib_opf_case30_ieee.m.gz").read_bytes())
    return write("case.m", f"% {SECRET_TEXT} {SECRET_NUMBER}\n{case.decode()}")


def generators():
    rows = [f"unit {i},0.0{i},2,0,100,1,{SECRET_TEXT}" for i in (1, 2)] + [f"unit 3,0.01,{SECRET_NUMBER},0,100,0,x"]
    return write("units.csv", "\n".join(["name,c2,c1,pmin,pmax,status,owner", *rows]))


def libsvm():
    return write("rows.svm", "".join(f"{i} 1:{i * i} 2:{SECRET_NUMBER} 3:1 # {SECRET_TEXT}\n" for i in range(6)))


def csv_text(seed=0):
    return f"# Collected by {SECRET_TEXT}\n{patients(seed=seed).to_csv(index=False)}"


PROBLEMS = {
    "csv": lambda: LEARNING | {"data": write("rows.csv", csv_text())},
    "gzip": lambda: LEARNING | {"data": write("rows.csv.gz", gzip.compress(csv_text().encode()))},
    "workbook": lambda: LEARNING | {"data": workbook(), "sheet": "visits"},
    "data frame": lambda: LEARNING | {"data": patients(), "test": 0.25, "split": "random"},
    "a file per agent": lambda: LEARNING | {"data": [write(f"site-{i}.csv", csv_text(i)) for i in range(3)]},
    "test file": lambda: LEARNING | {"data": patients(), "test": write("test.csv", csv_text(1))},
    "dealt by a column": lambda: LEARNING | {"data": patients().assign(site=list("xyz") * 4), "split": "site"},
    "categories": lambda: (
        LEARNING | {"data": patients().assign(c=list("pq") * 6), "test": patients().assign(c="q"), "categorical": "c"}
    ),
    "libsvm": lambda: {"cost": "least-squares", "data": libsvm(), "ignore": 2},
    "generators": lambda: {"cost": "dispatch", "data": generators(), "demand": 50.0, "ignore": "owner"},
}


def contents(path):
    """Every file's bytes, and those of whatever it packs."""
    for file in filter(Path.is_file, [Path(path), *Path(path).rglob("*")]):
        yield (data := file.read_bytes())
        if data.startswith(b"\x1f\x8b"):
            yield gzip.decompress(data)
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            yield from map(archive.read, archive.namelist())


def holds_a_secret(path):
    forms = [SECRET_TEXT.encode(), SECRET_TEXT.encode("utf-32-le"), str(SECRET_NUMBER).encode()]
    forms += [np.array(SECRET_NUMBER, order).tobytes() for order in ("<f8", ">f8")]
    return any(form in data for data in contents(path) for form in forms)


def run(problem, network=RING, **more):
    return qdpd.run(network=network, problem=problem, stop=SHORT, engine="memory", **more)


@pytest.mark.slow
def test_a_sweep_its_report_and_a_plan_hold_nothing_that_the_run_left_out():
    problem = PROBLEMS["test file"]()
    qdpd.sweep(network=RING, problem=problem, stop=SHORT, vary={"quantizer.levels": [4, 16]}, out="sweep")
    command("report", "sweep", next(Path("sweep/runs").iterdir()), "--out", "report")
    qdpd.plan(network=RING, problem=PROBLEMS["generators"]()).save("units.json")
    qdpd.plan(network=RING, problem=PROBLEMS["workbook"]()).save("rows.json")
    assert not any(map(holds_a_secret, ["sweep", "report", "units.json", "rows.json"]))


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_run_folder_holds_nothing_that_the_run_left_out_and_runs_again(kind):
    first = run(PROBLEMS[kind](), out="run")
    assert not holds_a_secret("run")
    for original in filter(Path.is_file, Path().iterdir()):
        assert holds_a_secret(original)
        original.unlink()
    again = qdpd.run("run/scenario.toml", engine="memory")
    assert (again.digest, again.summary["names"], again.summary["test"]) == (
        first.digest,
        first.summary["names"],
        first.summary["test"],
    )


def test_a_matpower_case_is_stored_without_its_comments():
    case = matpower_case()
    first = run({"cost": "dispatch", "data": case}, {"topology": case}, out="run")
    assert not holds_a_secret("run")
    Path(case).unlink()
    assert qdpd.run("run/scenario.toml", engine="memory").summary["dispatch"] == first.summary["dispatch"]


@pytest.mark.slow
def test_a_sparse_table_is_stored_sparse():
    matrix = random_array((300, 20_000), density=1e-3, rng=0, format="csr")
    first = run({"cost": "least-squares", "data": (matrix, np.arange(300.0)), "l2": 1.0}, out="run")
    assert Path("run/inputs/data.qdpd.npz").stat().st_size < 500_000
    assert qdpd.run("run/scenario.toml", engine="memory").digest == first.digest


@pytest.mark.parametrize(
    "change", [{"problem": {"split": "sorted"}}, {"problem": {"test": 0.3, "seed": 4}}, {"network": {"agents": 4}}]
)
def test_the_stored_table_is_dealt_anew_as_the_original_would_be(change):
    problem = LEARNING | {"data": patients()}
    run(problem, out="run")
    direct = run(problem | change.get("problem", {}), RING | change.get("network", {}))
    from_original = {"problem": {"data": patients()} | change.get("problem", {}), "network": change.get("network")}
    stored, original = (qdpd.run("run/scenario.toml", engine="memory", **keys) for keys in (change, from_original))
    assert stored.digest == original.digest
    assert stored.summary["optimum"] == pytest.approx(direct.summary["optimum"])


@pytest.mark.parametrize("change", [{"target": "a"}, {"ignore": "patient"}, {"split": "a"}, {"cost": "logistic"}])
def test_a_key_that_would_read_other_cells_needs_the_original(change):
    run(LEARNING | {"data": patients()}, out="run")
    with pytest.raises(qdpd.InputError, match=f"problem.{next(iter(change))} is not what .* the original table"):
        qdpd.run("run/scenario.toml", problem=change, engine="memory")


@pytest.mark.parametrize("damage", [{"target": np.zeros(3)}, {"features": np.zeros(11)}, {"description": np.zeros(2)}])
def test_a_damaged_copy_is_named(damage):
    run(LEARNING | {"data": patients()}, out="run")
    np.savez("run/inputs/data.qdpd.npz", **dict(np.load("run/inputs/data.qdpd.npz")) | damage)
    with pytest.raises(qdpd.InputError, match=r"data\.qdpd\.npz is damaged"):
        qdpd.run("run/scenario.toml", engine="memory")


@pytest.mark.slow
def test_resume_notices_a_changed_cell_in_the_copy():
    run(LEARNING | {"data": patients()}, out="run")
    arrays = dict(np.load("run/inputs/data.qdpd.npz"))
    assert arrays["features"].tolist() == patients()[["a", "b"]].values[:-1].tolist()
    arrays["features"][0, 0] += 1
    np.savez("run/inputs/data.qdpd.npz", **arrays)
    assert "cannot change" in qdpd_json("resume", "run", *settings(stop__rounds=9), code=2)["message"]
