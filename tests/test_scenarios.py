import re
from pathlib import Path

import networkx as nx
import pytest
from support import qdpd as command
from support import qdpd_json, settings

import qdpd
from qdpd.scenarios.loading import parse_settings

SHORT = {"stop": {"rounds": 60, "tolerance": 0}, "engine": "memory"}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"quantizer": {"levles": 4}}, "quantizer.levles. Did you mean 'levels'?"),
        ({"network": {"levels": 4}}, "belongs under [quantizer]"),
        ({"quantizer": {"levels": 1}}, "quantizer.levels is 1, and must be a whole number from 2"),
        ({"quantizer": {"levels": True}}, "quantizer.levels is True"),
        ({"quantizer": {"packing": "radx"}}, "Did you mean 'radix'?"),
        ({"quantizer": {"range": "geometrc"}}, "Unknown quantizer.range 'geometrc'. Did you mean 'geometric'?"),
        ({"quantizer": {"step": float("nan")}}, "quantizer.step is nan"),
        ({"quantizer": {"params": {"width": 1}}}, "quantizer.params is for your own code"),
        ({"algorithm": {"gain": -1}}, "algorithm.gain is -1, and must be a finite number above 0 or 'auto'"),
        ({"algorithm": {"name": 3}}, "algorithm.name is 3"),
        ({"algorithm": {"code_rate": 10}, "link": {"rate": 9600}}, "Keep one"),
        ({"network": {"topology": "rign"}}, "Did you mean 'ring'?"),
        ({"network": {"agents": 11}}, "12 rows for 11 agents"),
        ({"network": {"agents": 10**9}}, "up to 100,000"),
        ({"problem": {"start": [1, 2]}}, "problem.start has 2 values"),
        ({"problem": {"start": [[1], [2]]}}, "problem.start has 2 lists"),
        ({"problem": {"optimum": [1, 2]}}, "problem.optimum has 2 values"),
        ({"problem": {"data": "absent.csv"}}, "absent.csv"),
        ({"problem": {"cost": "absent.py:f"}}, "absent.py"),
        (
            {"network": {"agents": 6}, "problem": {"cost": "dispatch", "data": "bundled:generators.csv", "start": 0}},
            "problem.demand is missing",
        ),
        ({"problem": {"data": [[-1, 0, 1, 1]] * 12}}, "data row 1: a=-1"),
    ],
)
def test_a_bad_key_or_value_is_named_and_leaves_nothing(tables, message):
    with pytest.raises(qdpd.InputError, match=re.escape(message)):
        qdpd.run("paper", engine="memory", out="run", **tables)
    assert not Path("run").exists()


@pytest.mark.slow
def test_the_command_exits_2_with_one_message():
    Path("mine.toml").write_text('[network]\ntopology = "ring"\n[problem]\ncost = "huber"\n[quantiser]\nlevels = 2\n')
    done = command("run", "mine.toml", code=2)
    assert done.stderr == "Error: mine.toml: Unknown table [quantiser]. Did you mean 'quantizer'?\n"
    assert "'paper'" in qdpd_json("run", "papr", code=2)["message"]
    assert "problem.start" in command("run", "paper", *settings(problem__start="[1,2]"), code=2).stderr
    Path("mine.toml").write_text("[network]\ntopology = ring\n")
    assert "line 2" in command("run", "mine.toml", code=2).stderr


def test_set_takes_toml_or_else_text():
    found = parse_settings(["a.b=3", "a.c=1e-3", "a.d=ring", "a.e=[1, 2]", "a.f=true", "a.g=x=y.csv", "a.h=2020-01-01"])
    assert list(found.values()) == [3, 0.001, "ring", [1, 2], True, "x=y.csv", "2020-01-01"]


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_printed_scenario_runs_anywhere_however_it_is_saved(encoding):
    text = command("scenarios", "dispatch").stdout
    Path("mine.toml").write_bytes(("# café\n" + text).replace("\n", "\r\n").encode(encoding))
    assert qdpd.run("mine.toml", **SHORT).digest == qdpd.run("dispatch", **SHORT).digest


def test_files_are_found_beside_the_scenario_and_copied_into_the_run(tmp_path):
    folder = tmp_path / "my study"
    folder.mkdir()
    (folder / "grid.csv").write_text("from,to,weight\nOslo,Bergen,2\nBergen,Bodø,1\n", "utf-8")
    (folder / "rows.csv").write_text("u;y\n1,5;4\n2,5;6\n3,5;8\n")
    (folder / "s.toml").write_text(
        '[network]\ntopology = "grid.csv"\n[problem]\ncost = "least-squares"\ndata = "rows.csv"\n'
    )
    run = qdpd.run(folder / "s.toml", engine="memory")
    assert run.summary["names"] == ["Bergen", "Bodø", "Oslo"]
    assert (run.summary["model"]["weights"], run.summary["model"]["intercept"]) == (
        pytest.approx([2]),
        pytest.approx(1),
    )
    folder.rename(tmp_path / "gone")
    assert qdpd.run(run.folder / "scenario.toml", engine="memory").digest == run.digest


@pytest.mark.slow
def test_rows_go_to_the_node_of_their_name():
    graph = {"topology": nx.path_graph(["Oslo", "Bergen", "Bodø"])}
    units = {"name": ["bergen", "Bodø", "Oslo"], "c2": [1, 1, 1], "c1": [0, 0, 0], "pmin": [2, 3, 1], "pmax": [2, 3, 1]}
    run = qdpd.run(network=graph, problem={"cost": "dispatch", "data": units, "demand": 6}, **SHORT)
    assert run.summary["dispatch"]["power"] == [1, 2, 3]

    def digest(sites):
        rows = {"site": sites, "u": [1.0, 2.0, 4.0], "y": [3.0, 1.0, 5.0]}
        return qdpd.run(network=graph, problem={"cost": "huber", "data": rows, "split": "site"}, **SHORT).digest

    assert digest(["Oslo", "Bergen", "Bodø"]) == digest(["a", "b", "c"])
    with pytest.raises(qdpd.InputError, match=r"table: 'Olso'\. Only in the graph: 'Oslo'"):
        digest(["Olso", "Bergen", "Bodø"])


@pytest.mark.slow
def test_libsvm_files_that_differ_give_one_set_of_features():
    Path("a.svm").write_text("+1 1:1 2:0.5\n-1 1:-1\n")
    Path("b.svm").write_text("-1 2:-1 3:2\n+1 1:0.3 3:1\n")
    both = {"cost": "logistic", "l2": 0.1}
    run = qdpd.run(network={"topology": "path", "agents": 2}, problem={**both, "data": ["a.svm", "b.svm"]}, **SHORT)
    dense = ([[1, 0.5, 0], [-1, 0, 0], [0, -1, 2], [0.3, 0, 1]], [1, -1, -1, 1])
    assert (
        run.digest
        == qdpd.run(network={"topology": "path", "agents": 2}, problem={**both, "data": dense}, **SHORT).digest
    )


def test_the_period_changes_no_code():
    runs = [qdpd.run("paper", algorithm={"code_rate": rate}, **SHORT) for rate in (10, 260, 7000)]
    assert [run.summary["period"] for run in runs] == pytest.approx([1.3, 0.05, 13 / 7000])
    assert {run.digest for run in runs} == {qdpd.run("paper", **SHORT).digest}


def test_stop_seconds_counts_periods_when_not_in_real_time():
    run = qdpd.run("dispatch", algorithm={"period": 0.1}, stop={"seconds": 7.3}, engine="memory")
    assert (run.status, run.rounds) == ("time-limit", 73)


def test_too_many_processes_are_refused_at_once():
    with pytest.raises(qdpd.InputError, match="--engine memory"):
        qdpd.run(network={"topology": "ring", "agents": 50_000}, problem={"cost": lambda i: lambda x: x})
