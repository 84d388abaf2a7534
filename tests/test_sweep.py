"""Sweeps, compared with the same runs made one at a time."""

import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from dask_support import dask_cluster
from support import is_running, qdpd_json, wait_until
from support import qdpd as command

import qdpd
from qdpd.analysis.sweep.plan import plan_jobs
from qdpd.analysis.sweep.results import Row
from qdpd.analysis.sweep.settings import Settings, Style, parse_vary
from qdpd.analysis.sweep.tables import comparison_table, csv_text, latex_text
from qdpd.scenarios.loading import open_source

PAIR = '[network]\ntopology = "path"\n[problem]\ncost = "dead-zone"\ndata = "pair.csv"\nstart = [5, -7]\n'
ROWS = "a,b,c,d\n1,1,2,-1\n2,-1,1,1\n"
OWN = '[network]\ntopology = "ring"\nagents = 3\n[problem]\ncost = "own.py:Bowl"\n'
BOWL = """
import os
import time


class Bowl:
    dimension = 1

    def __init__(self, agent, centre=1.0):
        self.centre, self.calls = agent * centre, 0

    def gradient(self, x):
        self.calls += 1
        if self.centre > 100 and self.calls > 300 and os.path.exists("slow"):
            open("waiting", "w").close()
            time.sleep(0.01)
        return x - self.centre
"""


def write(**files):
    for name, text in files.items():
        Path(name.replace("_", ".")).write_text(text)


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*") if path.is_file()}


def test_vary_splits_only_at_the_outer_commas():
    options = ["a.b=2, 4.5,ring", "c.d=[1,2],[[3],[4]]", """e.f="x,y",{p=1,q=2},o'neil.csv,d'or.csv"""]
    assert parse_vary(options) == {
        "a.b": [2, 4.5, "ring"],
        "c.d": [[1, 2], [[3], [4]]],
        "e.f": ["x,y", {"p": 1, "q": 2}, "o'neil.csv", "d'or.csv"],
    }
    for bad in (["a.b"], ["a.b="], ["a.b=1,,2"], ["a.b=[1,2"], ["a.b=1", "a.b=2"]):
        with pytest.raises(qdpd.InputError, match=r"--vary a\.b"):
            parse_vary(bad)


@pytest.mark.parametrize(
    ("scenario", "keywords", "message"),
    [
        ("dispatch", {"vary": {"quantizer.level": [2]}}, "Did you mean 'levels'"),
        ("dispatch", {"vary": {"quantizer.levels": [4, 1]}}, "'levels=1'.*must be a whole number from 2"),
        ("dispatch", {"vary": {"quantizer.levels": [4, 4]}}, "same value twice"),
        ("dispatch", {"vary": {"quantizer.levels": 4}}, "must be a list"),
        ("dispatch", {"vary": {"network.topology": ["ring", "lost.gml"]}}, "lost.gml"),
        ("dispatch", {"vary": {"problem.optimum": [[1], [1, 2]]}}, "problem.optimum has 2 values"),
        ("dispatch", {"vary": {"stop.rounds": [5]}, "stop": {"rounds": 6}}, "both set and varied"),
        ("dispatch", {"bandwidth": [10, 0]}, "code_rate is 0.0, and must be"),
        ("dispatch", {"bandwidth": [10], "link": {"rate": 9600}}, "would both set the period"),
        ("dispatch", {"bandwidth": [10], "algorithm": {"code_rate": 5}}, "Keep one of the two"),
        ("dispatch", {"bandwidth": [10], "constants": {"c3": 0.1}}, "Unknown key constants.c3"),
        ("dispatch", {"constants": {"c1": 0.1}}, "goes with --bandwidth"),
        ("dispatch", {"repeats": 0}, "--repeats"),
        ("dispatch", {"repeats": 10**9}, "at most 10,000"),
        ("dispatch", {"accuracy": 0.0}, "--accuracy"),
        ("dispatch", {"engine": "memroy"}, "Did you mean 'memory'"),
        ("own.toml", {"vary": {"problem.params.center": [1]}}, "Did you mean 'centre'"),
        ("nameless.toml", {}, "needs a name"),
        ("tableless.toml", {}, "case 'a'.*quantizer.levels"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(scenario, keywords, message):
    write(own_toml=OWN, own_py=BOWL, nameless_toml=f"{OWN}[[case]]\nstop.rounds = 5")
    write(tableless_toml=f'{OWN}[[case]]\nname = "a"\nlevels = 5')
    with pytest.raises(qdpd.InputError, match=message):
        qdpd.sweep(scenario, **keywords)
    assert not Path("runs").exists()


@pytest.mark.slow
def test_the_bundled_comparison_tunes_nothing():
    cancer = open_source("cancer").tables
    for job in plan_jobs(open_source("comparison"), Settings())[0]:
        tables = job.source.tables
        assert {name: tables[name] for name in cancer} == cancer
        assert set(tables["algorithm"]) == {"name"} and set(tables.get("quantizer", ())) <= {"levels", "range"}


@pytest.mark.slow
def test_cases_and_varied_keys_match_single_runs():
    cases = '[[case]]\nname = "=flow"\n[[case]]\nname = "admm"\nalgorithm.name = "admm"\n[case.stop]\ntolerance = 1e-3'
    write(pair_toml=PAIR + cases, pair_csv=ROWS)
    result = qdpd_json("sweep", "pair.toml", "--vary", "quantizer.levels=2,4", "--accuracy", 1e-12, "--out", "out")
    rows = result["rows"]
    assert [row["name"] for row in rows] == [f"{case}, levels={n}" for case in ("=flow", "admm") for n in (2, 4)]
    for row in rows[:2]:
        tables = {"quantizer": {"levels": row["settings"]["quantizer.levels"]}}
        alone = qdpd.run("pair.toml", engine="memory", stop={"rounds": row["rounds"], "tolerance": 0}, **tables)
        crossing = 1 + (alone.trace.relative_error >= 1e-12).nonzero()[0][-1]
        frames = list(alone.frames(rounds=range(crossing)))
        assert (row["digest"], row["rounds_to_accuracy"]) == (alone.digest, crossing)
        assert row["code_bits_to_accuracy"] == sum(len(frame.bits) for frame in frames) / 2
        assert row["formula_wire_bytes_to_accuracy"] == sum(len(frame.hex) // 2 + 2 + 2 * 66 for frame in frames)
        assert row["wire_bytes_to_accuracy"] is None
    assert [qdpd.load(row["folder"])._saved.scenario.stop.tolerance for row in rows[2:]] == [1e-3, 1e-3]

    assert json.loads(Path("out/table.json").read_text()) == result
    with open("out/table.csv") as file:
        assert [line["quantizer.levels"] for line in csv.DictReader(file)] == ["2", "4", "2", "4"]
    assert "wire bytes (formula)" in Path("out/table.tex").read_text()
    assert len(list(Path("out").glob("error-against-*.p[dn][fg]"))) == 6


@pytest.mark.slow
def test_several_jobs_give_the_rows_of_one():
    write(pair_toml=PAIR, pair_csv=ROWS)
    vary = {"quantizer.levels": [2, 16], "link.loss": [0, 0.1]}
    one = qdpd.sweep("pair.toml", vary=vary, jobs=1).rows
    three = qdpd_json("sweep", "pair.toml", "--vary", "quantizer.levels=2,16", "--vary", "link.loss=0,0.1", "--jobs", 3)
    assert [row | {"folder": ""} for row in three["rows"]] == [dict(row) | {"folder": ""} for row in one]
    assert len({pid for row in one for pid in qdpd.load(row.folder).summary["pids"]}) == 1
    assert len({pid for row in three["rows"] for pid in qdpd.load(row["folder"]).summary["pids"]}) == 3


@pytest.mark.slow
def test_the_tolerance_follows_the_accuracy():
    write(pair_toml=PAIR, pair_csv=ROWS)
    tables = {"algorithm": {"gain": 0.5}}
    assert qdpd.run("pair.toml", engine="memory", **tables).relative_error > 1e-11
    (row,) = qdpd.sweep("pair.toml", accuracy=1e-11, **tables).rows
    assert row.reached and row.status == "converged" and row.relative_error < 1e-11


@pytest.mark.slow
def test_repeats_over_sockets_measure_the_wire_draw_bands_and_warn_if_alike():
    write(pair_toml=PAIR, pair_csv=ROWS)
    with pytest.warns(RuntimeWarning, match="repeats of 'start=3' are all the same run"):
        sweep = qdpd.sweep("pair.toml", vary={"problem.start": [3, "random"]}, repeats=2, engine="processes")
    assert [row.repeat for row in sweep.rows] == [0, 1, 0, 1] and len({row.digest for row in sweep.rows}) == 3
    for row in sweep.rows:
        assert row.wire_bytes_to_accuracy == qdpd.load(row.folder).cost_of(1e-6)["wire_bytes_total"]
        assert (row.formula_wire_bytes_to_accuracy is None) == (row.wire_bytes_to_accuracy is not None)
    (axes,) = sweep.plot("bits").axes
    assert len(axes.collections) == 2 and "2 of 2" in repr(sweep)


@pytest.mark.slow
def test_a_script_with_no_main_guard_keeps_failed_and_killed_runs_as_rows():
    script = """
import json, os, signal, qdpd
print("started")

def cost(agent, fate):
    if fate == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    return lambda x: x - agent / (fate != "raises")

vary = {"problem.params.fate": ["killed", "raises", "fine"]}
sweep = qdpd.sweep(network={"topology": "ring", "agents": 3}, problem={"cost": cost}, vary=vary, out="out")
print(json.dumps([dict(row) for row in sweep.rows]))
"""
    write(script_py=script)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True)
    _, rows = done.stdout.splitlines()
    killed, raised, fine = json.loads(rows)
    assert [row["status"] for row in (killed, raised, fine)] == ["failed", "failed", "converged"]
    assert "SIGKILL" in killed["message"] and "ZeroDivisionError" in raised["message"] and "SIGKILL" in done.stderr
    assert qdpd.load(fine["folder"]).x == pytest.approx([2.0])
    command("report", "out")
    page = Path("out/report.html").read_text()
    assert all(f"fate={fate}" in page for fate in ("killed", "raises", "fine")) and "SIGKILL" in page


@pytest.mark.slow
def test_an_interrupted_sweep_leaves_no_process_and_goes_on_only_with_the_same_inputs(commands):
    write(own_toml=OWN, own_py=BOWL, slow="")
    words = ("sweep", "own.toml", "--vary", "problem.params.centre=1,1000")
    sweep = commands.qdpd(*words, "--jobs", "2", "--json")
    wait_until(lambda: Path("waiting").exists() and list(Path("runs").glob("*/runs/1-*/row.json")))
    workers = psutil.Process(sweep.pid).children(recursive=True)
    sweep.send_signal(signal.SIGINT)
    stopped = json.loads(sweep.ends_with(130).out)
    assert workers and not any(is_running(worker.pid) for worker in workers)
    assert [row["status"] for row in stopped["rows"]] == ["converged", "interrupted"]
    os.remove("slow")

    before, vary = stamps("runs"), {"problem.params.centre": [1, 1000]}
    changes = {"scenario": {"quantizer": {"levels": 8}}, "graph": {"network": {"topology": "path"}}}
    changes |= {"data": {"problem": {"data": [[1, 2], [3, 4], [5, 7]]}}, "--accuracy": {"accuracy": 1e-3}}
    write(own_py=BOWL + "# edited")
    for kind, keywords in {"plug-in files": {}, **changes}.items():
        with pytest.raises(qdpd.InputError, match=f"whose {kind} changed"):
            qdpd.sweep("own.toml", vary=vary, out=stopped["folder"], **keywords)
        write(own_py=BOWL)
    assert stamps("runs") == before

    first, second = qdpd.sweep("own.toml", vary=vary).rows
    assert first.folder == stopped["rows"][0]["folder"] and stamps(first.folder).items() <= before.items()
    assert second.digest == qdpd.run("own.toml", problem={"params": {"centre": 1000}}, engine="memory").digest


@pytest.mark.slow
def test_a_dask_cluster_gets_the_data_and_returns_whole_run_folders():
    write(pair_toml=PAIR, pair_csv=ROWS, own_toml=OWN, own_py=BOWL)
    Path("both.toml").write_text(
        '[network]\ntopology = "path"\nagents = 2\n[[case]]\nname = "own"\nproblem.cost = "own.py:Bowl"\n'
        '[[case]]\nname = "table"\nproblem = {cost = "dead-zone", data = "pair.csv", start = [5, -7]}\n'
    )
    with dask_cluster() as address:
        with pytest.raises(qdpd.InputError, match="Code never travels"):
            qdpd.sweep("own.toml", problem={"cost": lambda agent: abs}, dask=address)
        own, table = qdpd.sweep("both.toml", dask=address).rows
    assert table.digest == qdpd.run("pair.toml", engine="memory").digest
    assert qdpd.load(table.folder).verify()["ok"] and qdpd.load(own.folder).x == pytest.approx([1.5])


def test_names_stay_text_in_csv_and_latex():
    rows = [Row("=1+1", settings={"a.b": "@x", "a.c": -2}), Row("[a]_b & 5% $\\input{x}#\n", message="-cmd")]
    first, second = csv.DictReader(io.StringIO(csv_text(rows)))
    assert (first["name"], first["a.b"], first["a.c"], second["message"]) == ("'=1+1", "'@x", "-2", "'-cmd")
    assert r"{[}a{]}\_b \& 5\% \$\textbackslash{}input\{x\}\#  & no" in latex_text(rows, 1e-6, Style(), "a")


def wide_latex_table():
    name = "name=self-tuning-admm, range=geometric, data=/measurements/2026/northern_region_substations.csv"
    costs = [{"rounds_to_accuracy": n, "wire_bytes_to_accuracy": 1640 * n} for n in (1200, 1240, 1280)]
    return latex_text([Row(name=name, reached=True, **cost) for cost in costs], 1e-6, Style(), "a")


def test_a_long_name_is_broken_into_lines_in_latex():
    assert r"name=self-tuning-admm, \\ \quad range=geometric, data=/measure" in wide_latex_table()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_a_wide_latex_table_compiles_and_with_graphicx_fits_the_column(packages):
    preamble = rf"\documentclass[twocolumn]{{article}}\usepackage{{{packages}}}"
    Path("paper.tex").write_text(f"{preamble}\\begin{{document}}\n{wide_latex_table()}\\end{{document}}")
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "paper.tex"], text=True)
    assert ("Overfull" in log) == ("graphicx" not in packages)


def test_repeats_are_summed_up_by_median_and_extremes():
    rows = [Row("a", status="converged", reached=True, rounds_to_accuracy=n) for n in (10, 2000, 30)] + [Row("a")]
    assert comparison_table(rows, 1e-6).rows[0][:4] == ["a", "3 converged, 1 failed", "3 of 4", "30 (10–2,000)"]
