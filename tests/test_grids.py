"""Dispatch on MATPOWER cases, and with linear and piecewise-linear costs."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lan_support import Meeting
from problems_support import ADMMS, for_rounds, solve, solved
from scipy.io import savemat
from scipy.optimize import linprog
from support import ROOT, qdpd_json
from support import qdpd as command

import qdpd
from qdpd.scenarios.matpower.case import read_case, regions
from qdpd.scenarios.problems.dispatch import generator_rows

slow = pytest.mark.slow
PGLIB = ROOT / "tests/fixtures/pglib"
PEAKER = "c2,c1,pmin,pmax\n0.002,10,0,100\n0.003,12,0,100\n0.002,15,0,100\n0.01,300,0,50\n"
CASE = """function mpc = small
mpc.version = '2';  % it's version 2
mpc.baseMVA = 100;
mpc.bus = [
  1 3 0  0;
  2 1 60 0;
  3 2 0  0;
  4 1 70 0
  5 4 500 0;  % isolated
];
mpc.gen = [
  1 0 0 0 0 1 100 1 100 0;
  3 0 0 0 0 1 100 1 100 10;
  3 0 0 0 0 1 100 0 100 0;
  4 0 0 0 0 1 100 1 0 -20;
  4, 0, 0, 0, 0, 1, 100, 1, 15, ...
     15;
];
mpc.branch = [
  1 2 0 0 0 0 0 0 0 0 1;
  2 3 0 0 0 0 0 0 0 0 1;
  3 4 0 0 0 0 0 0 0 0 1;
  4 1 0 0 0 0 0 0 0 0 0;
];
mpc.gencost = [
  1 0 0 3 0 0 50 500 100 1500;
  2 0 0 3 0.1 8 30 0 0 0;
  2 0 0 2 1 1000 0 0 0 0;
  2 0 0 2 25 0 0 0 0 0;
  2 0 0 1 7 0 0 0 0 0;
];
mpc.bus_name = {'a; [b'; 'c % d'};
"""


def on_grid(file, method="self-tuning-admm", **keys):
    return solved(method, network={"topology": str(file)}, cost="dispatch", data=str(file), **keys)


def on_table(text, method="self-tuning-admm", run=solved, **keys):
    Path("units.csv").write_text(text)
    return run(method, network={"topology": "ring"}, cost="dispatch", data="units.csv", **keys)


def totals(run):
    return [run.summary["dispatch"][key] for key in ("price", "total_cost", "total_power")]


@pytest.mark.parametrize(
    ("case", "method", "price", "cost", "load"),
    [
        ("30_ieee", "self-tuning-admm", 52.182254, 5639.2940, 283.4),
        ("30_ieee", "qdpd", 52.182254, 5639.2940, 283.4),
        pytest.param("24_ieee_rts", "self-tuning-admm", 49.673952, 61001.2403, 2850, marks=slow),
        pytest.param("118_ieee", "self-tuning-admm", 25.758442, 93026.7295, 4242, marks=slow),
    ],
)
def test_pglib_cases_reach_their_price_and_cost(case, method, price, cost, load):
    run = on_grid(PGLIB / f"pglib_opf_case{case}.m.gz", method)
    assert totals(run) == pytest.approx([price, cost, load], rel=1e-7)
    assert run.objective == pytest.approx(cost, rel=1e-7)
    assert run.rounds <= 2000


def test_a_peaker_sets_the_price():
    run = on_table(PEAKER, demand=301)
    assert (totals(run)[0], run.rounds <= 1000) == (pytest.approx(300.02, rel=1e-7), True)


@pytest.mark.parametrize("method", ["qdpd", *ADMMS])
def test_every_kind_of_unit_in_one_case(method, caplog):
    """At the price 20, unit 1 is on its second piece, unit 2 makes 60, the pump takes 20, and the last is fixed."""
    Path("small.m").write_text(CASE)
    run = on_grid("small.m", method)
    assert run.summary["dispatch"]["power"] == pytest.approx([75, 60, 0, -20, 15], abs=1e-4)
    assert totals(run) == pytest.approx([20, 1000 + (360 + 480 + 30) - 500 + 7, 130], rel=1e-6)
    assert run.summary["names"] == ["G1 bus 1", "G2 bus 3", "G3 bus 3", "G4 bus 4", "G5 bus 4"]
    assert "line limits and losses are left out" in caplog.text


def test_the_graph_follows_the_branches_in_service():
    assert sorted(regions(read_case("small.m", CASE)).edges) == [(0, 1), (1, 2), (1, 3), (3, 4)]
    closed = CASE.replace("4 1 0 0 0 0 0 0 0 0 0", "4 1 0 0 0 0 0 0 0 0 1")
    assert (0, 3) in regions(read_case("small.m", closed)).edges


@slow
def test_processes_verify_and_resume_agree_on_a_case():
    Path("small.m").write_text(CASE)
    Path("grid.toml").write_text('[network]\ntopology = "small.m"\n[problem]\ncost = "dispatch"\ndata = "small.m"\n')
    whole = qdpd_json("run", "grid.toml", "--out", "whole")
    command("run", "grid.toml", "--engine", "memory", "--set", "stop.rounds=150", "--out", "part", code=3)
    Path("small.m").unlink()
    resumed = qdpd_json("resume", "part", "--set", "stop.rounds=200000")
    assert (resumed["digest"], resumed["dispatch"]) == (whole["digest"], whole["dispatch"])
    for words in (("inspect", "whole", "--verify"), ("report", "whole"), ("check", "whole/scenario.toml")):
        command(*words)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("2 0 0 3 0.1 8 30 0", "2 0 0 4 1e-3 0.1 8 30", "line 27, in mpc.gencost: the cost of G2 bus 3 is cubic"),
        ("2 0 0 3 0.1", "3 0 0 3 0.1", "the cost model 3 is not known"),
        ("50 500 100 1500", "50 1000 100 1500", "not convex"),
        ("mpc.gencost", "mpc.other", "has no mpc.gencost"),
        ("mpc.bus_name", "mpc.bus(:, 3) = rand(5, 1);\nmpc.bus_name", "line 32: .* is code"),
        ("mpc.bus_name", "mpc.bus(:, 9) = 1;\nmpc.bus_name", "line 32: .* is code"),
        ("mpc.bus_name", "mpc.bus = mpc.bus * mpc.bus;\nmpc.bus_name", "line 32: .* is code"),
        ("mpc.bus_name", "mpc = scale_load(2, mpc);\nmpc.bus_name", "line 32: .* is code"),
        ("mpc.bus_name", "for k = 1:5\nmpc.bus(k, 3) = 1;\nend\nmpc.bus_name", "line 32: .* is code"),
        ("mpc.bus_name", "if nargin\nmpc.bus(1, 3) = 1;\nend\nmpc.bus_name", "line 32: .* is code"),
        ("mpc.bus_name", "if 0\nelse\nmpc.bus(1, 3) = 1;\nend\nmpc.bus_name", "line 33: 'else' is code"),
        ("mpc.bus_name", "mpc.bus(1, 3) = 2^3^2;\nmpc.bus_name", "line 32: .* is code"),
        ("mpc.bus_name", "mpc.bus(1:2, 3) = 1;\nmpc.bus_name", "line 32: .* is code"),
        ("mpc.bus_name", "mpc.bus(0, 3) = 1;\nmpc.bus_name", "line 32: .* is code"),
        ("2 1 60 0", "2 1 60 - 2", "line 6: .* is code"),
        ("mpc.bus_name", "system('touch ran');\nmpc.bus_name", "is code"),
        ("2 1 60 0", "2 1 60 -2 0", "line 6, in mpc.bus: it has 5 values, and the first row has 4"),
        ("2 1 60 0", "2 1 60.5.5", "line 6: .* is code"),
        ("2 1 60 0", "2 1 Inf 0", "line 6, in mpc.bus: column 3 is inf"),
        ("1 100 10;", "1 -Inf 10;", "column 9 is -inf"),
        ("2 3 0 0 0 0 0 0 0 0 1", "2 3 0 0 0 0 0 0 0 0 0", "2 islands"),
        ("  1 0 0 0 0 1 100", "  9 0 0 0 0 1 100", "there is no bus 9"),
        ("4 1 70 0", "4 1 700 0", "The loads sum to 760, but the generators in service make 5 to 215"),
        ("  2 0 0 1 7 0 0 0 0 0;\n", "", "4 rows for 5 generators"),
        ("'c % d'};", "", "never closed"),
    ],
)
def test_a_case_that_cannot_be_taken_is_refused(old, new, words):
    Path("small.m").write_text(CASE.replace(old, new, 1))
    with pytest.raises(qdpd.InputError, match=words):
        on_grid("small.m")
    assert not Path("ran").exists()


TWO_BUSES = """function mpc = two
mpc.baseMVA = 100;
mpc.bus = [1 3 50 0 0 0 1 1 0 230; 2 2 50 0 0 0 1 1 0 230];
mpc.gen = [1 0 0 0 0 1 100 1 100 0; 2 0 0 0 0 1 100 1 100 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 3 0.1 10 0; 2 0 0 3 0.1 10 0];
"""
OTHER_COSTS = "gencost = [2 0 0 3 1 1 0; 2 0 0 3 1 1 0];\n"


def on_text(text, **keys):
    Path("case.m").write_text(text)
    return on_grid("case.m", **keys)


@pytest.mark.parametrize(
    ("code", "loads"),
    [
        (
            "[PQ, PV, REF, NONE, I, ...\n T, PD, QD] = idx_bus;\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD QD]) / 1e3;",
            [0.05] * 2,
        ),
        ("define_constants; pf = 0.8;\nmpc.bus(:, PD) = mpc.bus(:, PD) * sin(acos(pf));", [30, 30]),
        ("kv = mpc.bus(1, 10); base = mpc.baseMVA;\nmpc.bus(:, 3) = mpc.bus(:, 3) / (kv^2 / base) * 529;", [50, 50]),
        ("mpc.bus(2, 3) = -2^2 + 2^-1 * 8 / 2 / 2 - 1 - 1;", [50, -5]),
        ("loads = [-1; 6/sqrt(4)]; mpc.bus([1 2], 3) = 2 .* loads;", [-2, 6]),
        ("mpc.bus(1, [2 3]) = [3 -2];", [-2, 50]),
        ("on = 0;\nif on\n for k = 1:2\n  disp(k)\n end\n mpc.bus(1, 3) = 1;\nend\nmpc.bus(2, 3) = 2;", [50, 2]),
        ("if 1\n mpc.bus(1, 3) = 1; return; end\nmpc.bus(2, 3) = 2;", [1, 50]),
        ("%{\n%{\n%}\nmpc.bus(1, 3) = 1;\n%}\nmpc.bus(2, 3) = 2;", [50, 2]),
    ],
)
def test_arithmetic_on_a_case_follows_matlab(code, loads):
    assert [bus.load for bus in read_case("two.m", TWO_BUSES + code).buses] == pytest.approx(loads)


def test_a_case_in_kilowatts_is_scaled():
    """Two like units share 0.1 MW, at the marginal cost 10 + 0.2·0.05."""
    run = on_text(TWO_BUSES + "define_constants;\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;")
    assert totals(run) == pytest.approx([10.01, 1.0005, 0.1], rel=1e-5)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (f"{TWO_BUSES}return;\nmpc.{OTHER_COSTS}", "skipped 1 line of code, starting at line 8"),
        (f"{TWO_BUSES}old.{OTHER_COSTS}", "skipped 1 line of code, starting at line 7"),
        (f"{TWO_BUSES}{OTHER_COSTS}", "skipped 1 line of code, starting at line 7"),
        (f"{TWO_BUSES}end\nfunction mpc = local\nmpc.{OTHER_COSTS}", "skipped 1 line of code, starting at line 9"),
        (f"{TWO_BUSES.replace('mpc', 'grid')}mpc.{OTHER_COSTS}", "skipped 1 line of code, starting at line 7"),
        (f"{TWO_BUSES}mpc.A = sparse(1, 8); mpc.u = 1;", "no use of these fields of the case: 'A', 'u'"),
    ],
)
def test_only_the_returned_case_counts_and_the_rest_is_told(text, notice, caplog):
    assert totals(on_text(text))[0] == pytest.approx(20)
    assert notice in caplog.text


def test_scripts_and_cases_of_version_1_are_read():
    script = TWO_BUSES.partition("\n")[2]
    first_version = "function [baseMVA, bus, gen, branch, gencost] = two\n" + script.replace("mpc.", "")
    for text in (script, first_version):
        assert read_case("two.m", text) == read_case("two.m", TWO_BUSES)


@pytest.mark.parametrize(
    ("code", "keys", "price", "power"),
    [
        ("mpc.gen(1, 9) = Inf;", {}, 20, [50, 50]),
        ("mpc.gen(1, 9) = Inf;", {"demand": 10_100}, 2010, [10_000, 100]),
        ("mpc.gen(1, 9) = Inf;", {"more": {"event": [{"round": 50, "demand": 2100}]}}, 410, [2000, 100]),
        ("mpc.gen(1, 9) = Inf; mpc.gencost(1, [5 6]) = [0 14];", {}, 14, [80, 20]),
        ("mpc.gen(:, 9) = Inf; mpc.gen(:, 10) = -Inf; mpc.gencost(2, 6) = 1010;", {}, 520, [2550, -2450]),
    ],
)
def test_infinite_limits_never_bind(code, keys, price, power):
    dispatch = on_text(TWO_BUSES + code, **keys).summary["dispatch"]
    assert [dispatch["price"], *dispatch["power"]] == pytest.approx([price, *power], rel=1e-5)


def test_unlimited_trade_between_linear_units_is_refused():
    with pytest.raises(qdpd.InputError, match="no minimum, since G1 bus 1 can make any amount for less than G2 bus 2"):
        on_text(
            TWO_BUSES
            + "mpc.gen(1, 9) = Inf; mpc.gen(2, [9 10]) = [0 -Inf];\nmpc.gencost = [2 0 0 2 10 0; 2 0 0 2 11 0];"
        )


def test_a_mat_file_is_named_with_the_way_out():
    savemat("case.mat", {"mpc": {"baseMVA": 100}})
    with pytest.raises(qdpd.InputError, match=r"case\.mat.*\.mat file.*savecase"):
        on_grid("case.mat")


PIECES = [
    *"[]{}();:,=%'\"\n\t -./^",
    "...",
    "%{\n",
    "%}\n",
    "1e999",
    "NaN",
    "Inf",
    "mpc.gen",
    "function",
    "-1",
    "0.5",
    "\0",
]


@slow
@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(0, len(CASE)), st.integers(0, 12), st.sampled_from(["", *PIECES])), max_size=4))
def test_a_damaged_case_is_read_or_refused(edits):
    text = CASE
    for place, length, piece in edits:
        text = text[:place] + piece + text[place + length :]
    try:
        case = read_case("small.m", text)
        table = generator_rows(case, [])
    except qdpd.InputError as error:
        assert str(error).startswith("small.m")
    else:
        loads = table.features[:, table.columns.index("load")]
        assert loads.sum() == pytest.approx(sum(bus.load for bus in case.buses))


def test_windows_line_ends_and_block_comments_change_nothing():
    text = gzip.decompress((PGLIB / "pglib_opf_case30_ieee.m.gz").read_bytes()).decode()
    saved = (text + "%{\nmpc.gen = [1];\n%}\n").replace("\n", "\r\n")
    assert read_case("a", saved) == read_case("a", text)


@pytest.mark.parametrize("method", ["qdpd", "self-tuning-admm"])
@pytest.mark.parametrize(
    ("table", "keys", "expected"),
    [
        ("c2,c1,pmin,pmax\n0,8,0,200\n0.02,10,0,200\n", {"demand": 100}, [8, 800, 100]),
        ("c2,c1,pmin,pmax\n0.01,8,0,200\n0.02,10,0,200\n0,0,0,0\n", {"demand": 100}, [10, 900, 100]),
        ("c1,pmin,pmax,load,status\n8,0,50,10,1\n9,0,50,30,1\n1,0,50,40,0\n", {}, [9, 670, 80]),
        ("pmin,pmax,p1,cost1,p2,cost2,p3,cost3\n0,20,0,5,10,15,20,45\n0,20,0,0,20,40,,\n", {"demand": 35}, [3, 70, 35]),
    ],
)
def test_plain_tables_take_the_same_costs(method, table, keys, expected):
    assert totals(on_table(table, method, **keys)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=slow) for seed in range(2, 12))])
def test_linear_costs_match_a_linear_program(seed):
    """Prices are whole numbers, so several units often share the one that sets the price."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 12))
    prices, low = rng.integers(-2, 8, count) * 10.0 ** (seed % 5 - 2), rng.uniform(-20, 20, count)
    high = low + rng.uniform(1, 300, count)
    demand = float(rng.uniform(low.sum(), high.sum()))
    best = linprog(prices, A_eq=np.ones((1, count)), b_eq=[demand], bounds=np.c_[low, high])
    table = {"c1": prices, "pmin": low, "pmax": high}
    run = solved(network={"topology": "ring"}, cost="dispatch", data=table, demand=demand)
    scale = np.abs(prices).max()
    assert totals(run)[0] == pytest.approx(best.eqlin.marginals[0], abs=1e-6 * scale)
    assert totals(run)[1:] == [pytest.approx(best.fun, abs=1e-4 * scale), pytest.approx(demand, abs=1e-4)]


def test_a_gradient_method_is_refused_linear_costs():
    with pytest.raises(qdpd.InputError, match=r'nids takes only gradients.*"self-tuning-admm"'):
        on_table("c1,pmin,pmax\n8,0,200\n9,0,200\n", "nids", demand=100)


@slow
def test_a_linear_unit_follows_events_over_a_lossy_link():
    more = {"event": [{"round": 200, "demand": 250}], "link": {"wait": False, "loss": 0.1}}
    run = on_table("c1,pmin,pmax\n8,0,200\n9,0,200\n12,0,90\n", "edge-admm", demand=100, more=more)
    assert totals(run) == pytest.approx([9, 2050, 250], rel=1e-6)


def test_the_window_changes_no_code_of_a_linear_unit():
    text = "c1,pmin,pmax\n8,0,200\n9,0,200\n"
    runs = [on_table(text, "qdpd", solve, demand=100, more=for_rounds(90, check_every=each)) for each in (7, 50)]
    assert (runs[0].digest, totals(runs[0])) == (runs[1].digest, totals(runs[1]))


@slow
def test_private_units_bring_their_own_loads(commands):
    tables = ["c1,pmin,pmax,load\n8,0,50,10", "c2,c1,pmin,pmax,load\n0.1,5,0,50,30"]
    tables.append("pmin,pmax,load,p1,cost1,p2,cost2\n0,50,40,0,0,50,450")
    for agent, text in enumerate(tables, 1):
        Path(f"unit-{agent}.csv").write_text(text)
    Path("private.toml").write_text('[network]\ntopology = "ring"\nagents = 3\n[problem]\ncost = "dispatch"\n')
    meeting = Meeting(commands, "coordinator", "private.toml")
    summary = meeting.result(meeting.join("--id", 1, "--count", 3, "--data", "unit-{id}.csv"))
    expected = {"price": 9, "total_power": 80, "total_cost": 630, "demand": 80}
    assert {key: summary["dispatch"][key] for key in expected} == pytest.approx(expected, rel=1e-6), json.dumps(summary)
    assert summary["objective"] == pytest.approx(630, rel=1e-6)


@slow
def test_a_price_that_rests_at_a_kink_is_not_called_stalled():
    case = str(PGLIB / "pglib_opf_case118_ieee.m.gz")
    run = solve("qdpd", network={"topology": case}, cost="dispatch", data=case, more={"stop": {"rounds": 6000}})
    assert "may rest at a kink" in run.message and "self-tuning-admm" in run.message
    assert totals(on_grid(case, "qdpd"))[:2] == pytest.approx([25.758442, 93026.7295], rel=1e-7)


@slow
def test_an_overloaded_line_is_named_in_the_terminal_the_page_and_the_json():
    """PYPOWER's rundcpf gives 184.0143 MW on this branch for the same outputs."""
    case = (PGLIB / "pglib_opf_case30_ieee.m.gz").as_posix()
    Path("grid.toml").write_text(f'[network]\ntopology = "{case}"\n[problem]\ncost = "dispatch"\ndata = "{case}"\n')
    shown = command("run", "grid.toml", "--engine", "memory", "--out", "run").stdout
    assert "overloads 1 line" in " ".join(shown.split())
    (line,) = json.loads(Path("run/summary.json").read_text())["dispatch"]["overloads"]
    expected = {"branch": 1, "from_bus": 1, "to_bus": 2, "flow": 184.0143, "rating": 138, "loading": 1.333437}
    assert line == pytest.approx(expected, rel=1e-5)
    command("report", "run")
    for text in (shown, next(Path("run").rglob("*.html")).read_text()):
        assert "branch 1 (bus 1 to 2)" in text and "133.3%" in text


TRIANGLE = """function mpc = triangle
mpc.bus = [1 3 0 0 0; 2 2 0 0 0; 3 1 90 0 0];
mpc.gen = [1 0 0 0 0 1 100 1 200 0; 2 0 0 0 0 1 100 1 200 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 0; 1 2 0 0.1 0 40 0 0 0 0 1; 2 3 0 0.1 0 0 0 0 0 0 1; 3 1 0 0.1 0 40 0 0 0 0 1];
mpc.gencost = [2 0 0 3 0.01 10 0; 2 0 0 3 0.01 50 0];
"""


@pytest.mark.parametrize(
    ("code", "keys", "flows"),
    [
        ("", {}, {4: -60}),
        ("", {"demand": 150}, {4: -100, 2: 50}),
        ("", {"demand": 30}, {}),
        ("mpc.branch(4, 9) = 3;", {}, {2: 54}),
        ("mpc.branch(4, 10) = 0.03 * 180 / pi;", {}, {4: -70}),
        ("mpc.bus(3, 5) = 9;", {}, {4: -66}),
        ("mpc.dcline = [1 3 1 15];", {}, {4: -50}),
    ],
)
def test_flows_follow_taps_shifts_shunts_and_dc_lines(code, keys, flows):
    """Bus 1 makes everything. With equal reactances, two thirds of it take the direct branch to bus 3."""
    overloads = on_text(TRIANGLE + code, **keys).summary["dispatch"]["overloads"]
    assert [(line["branch"], line["flow"]) for line in overloads] == [
        (branch, pytest.approx(flow, rel=1e-4)) for branch, flow in flows.items()
    ]


@pytest.mark.parametrize("edge", [("G2 bus 2", "G1 bus 1"), ("north", "south")])
def test_flows_do_not_depend_on_the_names_or_order_of_the_agents(edge):
    import networkx

    Path("case.m").write_text(TRIANGLE)
    run = solved("self-tuning-admm", network={"topology": networkx.Graph([edge])}, cost="dispatch", data="case.m")
    assert [line["flow"] for line in run.summary["dispatch"]["overloads"]] == pytest.approx([-60], rel=1e-4)


def test_no_flows_are_claimed_while_the_demand_is_missed():
    Path("case.m").write_text(TRIANGLE)
    run = solve("qdpd", network={"topology": "case.m"}, cost="dispatch", data="case.m", more=for_rounds(1))
    assert run.summary["dispatch"]["overloads"] is None


@slow
def test_a_straight_cost_that_was_rounded_is_convex():
    """The third unit's slope is 7.3117, so it makes its 50. The others make 80 and 20, at the price 13.2."""
    table = "c2,c1,pmin,pmax,p1,cost1,p2,cost2,p3,cost3,p4,cost4\n0.02,10,0,100,,,,,,,,\n0.03,12,0,100,,,,,,,,\n"
    line = "0,0,40,50,40,322.468,43.33333,346.84033,46.66667,371.21267,50,395.585\n"
    assert totals(on_table(table + line, demand=150))[:2] == pytest.approx([13.2, 1575.585], rel=1e-6)
    with pytest.raises(qdpd.InputError, match="not convex"):
        on_table(table + line.replace("346.84033", "346.84133"), demand=150)


@slow
def test_penalties_keep_up_with_a_price_that_leaves_a_kink():
    """With penalties that freeze whenever the price moves again, this takes over 400 rounds."""
    assert on_grid(PGLIB / "pglib_opf_case24_ieee_rts.m.gz").rounds <= 400


@slow
def test_the_penalties_do_not_depend_on_the_unit_of_the_weights():
    table = {"c2": [0.01, 0.02, 0.03], "c1": [8, 9, 7], "pmin": [0] * 3, "pmax": [90] * 3}
    networks = [{"topology": [(1, 2, weight), (2, 3, weight)], "weight": 1} for weight in (1, 2**31)]
    keys = {"cost": "dispatch", "data": table, "demand": 100}
    small, large = (solved("self-tuning-admm", network=network, **keys) for network in networks)
    assert large.rounds <= small.rounds <= 300
