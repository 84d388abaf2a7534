"""`cost = "power-flow"`, held to PYPOWER's figures and to one central CVXPY model."""

import csv
import gzip
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from lan_support import Meeting
from support import ROOT, qdpd_json, settings
from support import qdpd as command

import qdpd

slow = pytest.mark.slow
# bus, type, load, shunt, area
BUSES = [(1, 3, 0, 0, 7), (2, 1, 40, 3, 7), (3, 2, 30, 0, 7), (4, 1, 90, 0, 9), (5, 2, 60, 2, 9), (6, 1, 50, 0, 4)]
# bus, status, pmax, pmin, and the cost's model and numbers
UNITS = [
    (1, 1, 250, 10, "2 0 0 3 0.01 8 5 0 0 0"),
    (3, 1, 80, 0, "1 0 0 3 0 0 40 600 80 1600"),
    (5, 1, 150, 0, "2 0 0 3 0.04 30 0 0 0 0"),
    (6, 0, 500, 0, "2 0 0 3 0 1 0 0 0 0"),
    (6, 1, 40, 0, "2 0 0 3 0 45 0 0 0 0"),
]
# from, to, reactance, rating, tap, shift, status, limit of the angle
LINES = [
    (1, 2, 0.05, 0, 0, 0, 1, 2.5),
    (2, 3, 0.08, 100, 1.05, 0, 1, 360),
    (1, 3, 0.10, 100, 0, 0, 1, 360),
    (4, 2, 0.12, 55, 0, 0, 1, 360),
    (3, 5, 0.15, 70, 0.95, -2, 1, 360),
    (4, 5, 0.06, 100, 0, 1, 1, 360),
    (5, 6, 0.09, 35, 0, 0, 1, 360),
    (1, 6, 0.01, 900, 0, 0, 0, 360),
]


def small_case(load_factor=1):
    """It has every feature of the model, and a DC line from bus 1 to bus 6 that loses 1 MW and 3%."""
    matrices = {
        "bus": [f"{n} {kind} {load * load_factor} 0 {shunt} 0 {area}" for n, kind, load, shunt, area in BUSES],
        "gen": [f"{bus} 0 0 0 0 1 100 {status} {most} {least}" for bus, status, most, least, _ in UNITS],
        "gencost": [unit[-1] for unit in UNITS],
        "branch": [f"{a} {b} 0 {x} 0 {r} 0 0 {tap} {shift} {on} {-d} {d}" for a, b, x, r, tap, shift, on, d in LINES],
        "dcline": ["1 6 1 10 0 0 0 1 1 0 20 0 0 0 0 1 0.03"],
    }
    text = "".join(f"mpc.{name} = [\n{';'.join(rows)}\n];\n" for name, rows in matrices.items())
    Path("small.m").write_text(f"function mpc = small\nmpc.version = '2';\nmpc.baseMVA = 100;\n{text}")
    return "small.m"


def small_case_solved_centrally():
    power, angle, sent = cp.Variable(len(UNITS)), cp.Variable(len(BUSES)), cp.Variable()
    net = [
        -load - shunt + sum(power[k] for k, unit in enumerate(UNITS) if unit[0] == n) for n, _, load, shunt, _ in BUSES
    ]
    constraints, flows = [angle[0] == 0, sent >= 0, sent <= 20], []
    constraints += [power <= [unit[1] * unit[2] for unit in UNITS], power >= [unit[3] for unit in UNITS]]
    for a, b, x, rating, tap, shift, _, most in (line for line in LINES if line[6]):
        flows.append(100 * (angle[a - 1] - angle[b - 1] - np.radians(shift)) / (x * (tap or 1)))
        constraints += [cp.abs(flows[-1]) <= (rating or 1e4), cp.abs(angle[a - 1] - angle[b - 1]) <= np.radians(most)]
        net[a - 1], net[b - 1] = net[a - 1] - flows[-1], net[b - 1] + flows[-1]
    net[0], net[5] = net[0] - sent, net[5] + 0.97 * sent - 1
    balance = cp.hstack(net) == 0
    cost = 0.01 * power[0] ** 2 + 8 * power[0] + 5 + cp.maximum(15 * power[1], 25 * power[1] - 400)
    problem = cp.Problem(
        cp.Minimize(cost + 0.04 * power[2] ** 2 + 30 * power[2] + 45 * power[4]), [*constraints, balance]
    )
    problem.solve(cp.CLARABEL)
    return problem.value, power.value, -balance.dual_value, [float(flow.value) for flow in (*flows, sent)]


def solve(data, **problem):
    return qdpd.run(problem={"cost": "power-flow", "data": data, **problem}, engine="memory")


def column(rows, key):
    return [row[key] for row in rows]


@slow
@pytest.mark.parametrize("areas", [None, 2, "areas.csv"])
def test_every_feature_of_the_model_matches_a_central_solve(areas):
    Path("areas.csv").write_text("bus,area\n1,1\n2,2\n3,1\n4,2\n5,3\n6,3\n")
    cost, power, prices, flows = small_case_solved_centrally()
    run = solve(small_case(), areas=areas)
    found = run.summary["power_flow"]
    assert (run.status, found["total_cost"]) == ("converged", pytest.approx(cost, rel=1e-6))
    assert run.objective == pytest.approx(cost, rel=1e-6) and run.violation < 1e-3
    assert column(found["generators"], "power") == pytest.approx(power, abs=1e-3)
    assert column(found["buses"], "price") == pytest.approx(prices, abs=1e-3)
    assert column(found["lines"], "flow") == pytest.approx(flows, abs=1e-3)
    assert len(run.summary["names"]) == (2 if areas == 2 else 3)


@slow
@pytest.mark.parametrize(
    ("case", "agents", "cost", "prices"),
    [
        ("case30_ieee", 3, 7_504.4405, (18.4215, 52.1823)),
        ("case24_ieee_rts", 4, 61_001.2403, (49.6740, 49.6740)),
        ("case118_ieee", 3, 93_132.6793, (25.7584, 28.6495)),
    ],
)
def test_pglib_cases_have_pypowers_cost_and_prices(case, agents, cost, prices):
    Path("case.m").write_bytes(gzip.decompress((ROOT / f"tests/fixtures/pglib/pglib_opf_{case}.m.gz").read_bytes()))
    run = solve("case.m")
    found = run.summary["power_flow"]
    assert (run.status, len(run.summary["names"])) == ("converged", agents) and run.rounds <= 200
    assert found["total_cost"] == pytest.approx(cost, rel=1e-6)
    assert [pick(column(found["buses"], "price")) for pick in (min, max)] == pytest.approx(prices, abs=1e-3)
    assert max(column(found["lines"], "loading")) <= 1 + 1e-8


@slow
def test_the_command_leads_with_the_cost_and_writes_tables_and_a_map():
    text = command("run", "grid", "--out", "run").stdout
    assert text.startswith("The total cost is 12,328.99") and "Congested lines: 3–9. Prices range from" in text
    found = qdpd.load("run").summary["power_flow"]
    for name, key in ("generators", "power"), ("lines", "flow"), ("buses", "price"):
        with Path(f"run/{name}.csv").open() as file:
            assert list(map(float, column(csv.DictReader(file), key))) == column(found[name], key)
    assert qdpd_json("inspect", "run", "--verify")["verify"]["ok"]
    command("report", "run")
    assert Path("run/report-figures/grid.png").exists()


@slow
@pytest.mark.parametrize("link", [{"medium": "udp", "loss": 0.1}, {"medium": "serial", "rate": 1e6}])
def test_it_resumes_on_each_medium_with_the_same_digest(link):
    keys = settings(stop__tolerance=0, **{f"link__{key}": value for key, value in link.items()})
    command("run", "grid", *keys, *settings(stop__rounds=13), "--out", "run")
    resumed = qdpd_json("resume", "run", *settings(stop__rounds=30))
    whole = qdpd_json("run", "grid", *settings(stop__tolerance=0, stop__rounds=30), "--engine", "memory")
    assert (resumed["digest"], resumed["power_flow"]) == (whole["digest"], whole["power_flow"])


@slow
def test_a_sweep_over_the_areas_is_of_one_problem():
    done = command("sweep", "grid", "--vary", "problem.areas=2,4", "--out", "sweep")
    assert done.stdout.count("converged") == 2
    assert "differ" not in command("report", "sweep").stderr + done.stderr


@slow
def test_areas_join_over_the_lan_without_cvxpy(commands, monkeypatch):
    Path("blocked/cvxpy").mkdir(parents=True)
    Path("blocked/cvxpy/__init__.py").write_text("raise SystemExit('cvxpy was imported')")
    monkeypatch.setenv("PYTHONPATH", str(Path("blocked").resolve()))
    meeting = Meeting(commands, "coordinator", "grid")
    Path("rows.csv").write_text("a,b\n1,2\n")
    assert "Leave out --data" in meeting.join("--id", 1, "--data", "rows.csv").ends_with(2).err
    summary = meeting.result(meeting.join("--count", 3))
    assert (summary["status"], summary["objective_gap"] < 0.02) == ("converged", True)


@slow
def test_a_load_that_the_lines_cannot_carry_is_infeasible():
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        run = solve(small_case(load_factor=1.7))
    assert run.status == "infeasible" and "The areas disagree most on" in run.message and run.rounds < 1000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("40 600 80 1600", "40 900 80 1600", "G2 bus 3: the piecewise-linear cost is not convex"),
        ("40 600 80 1600", "80 600 40 1600", "List them by rising output"),
        ("3 0.04 30", "3 -0.04 30", "G3 bus 5: keep the cost's quadratic coefficient"),
        ("250 10", "5 10", "PMIN ≤ PMAX"),
    ],
)
def test_a_cost_that_is_not_convex_is_refused(old, new, message):
    case = Path(small_case())
    case.write_text(case.read_text().replace(old, new))
    with pytest.raises(qdpd.InputError, match=message):
        solve(case)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"problem": {"data": "areas.csv"}}, "needs a MATPOWER case"),
        ({"problem": {"areas": "areas.csv"}}, "gives no area for the buses '3', '4', '5', '6'"),
        ({"problem": {"areas": 7}}, "has 6 buses, too few for 7 areas"),
        ({"network": {"agents": 5}}, "has 3 areas for 5 agents"),
        ({"network": {"topology": "path"}}, "no path of agents that have it joins them"),
    ],
)
def test_bad_input_is_refused_with_the_fix(tables, message):
    Path("areas.csv").write_text("bus,area\n1,1\n2,2\n")
    problem = {"cost": "power-flow", "data": small_case()} | tables.get("problem", {})
    with pytest.raises(qdpd.InputError, match=message):
        qdpd.run(network=tables.get("network"), problem=problem, engine="memory")
