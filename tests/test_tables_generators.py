"""A table of generators: units out of service, constant costs, and columns that the cost does not know."""

import shutil
from pathlib import Path

import pytest
from files_support import advice, load, refusal, write
from lan_support import Meeting
from support import ROOT, qdpd_json, settings
from support import qdpd as command

import qdpd

HEADER, CHEAP, DEAR = "c2,c1,pmin,pmax", "0.01,8,0,200", "0.02,10,0,200"


def with_column(name, first, second):
    return write(f"{HEADER},{name}\n{CHEAP},{first}\n{DEAR},{second}\n")


def rows_of(data, **keys):
    shares = load(data, None, **{"cost": "dispatch", "demand": 100, **keys}).problem.shares
    return [share.features[0].tolist() for share in shares]


def dispatch(data, **keys):
    problem = {"cost": "dispatch", "data": data, "demand": 100, **keys}
    run = qdpd.run(network={"topology": "path"}, problem=problem, engine="memory")
    assert run.status == "converged" and run.relative_error < 1e-6
    return run.summary["dispatch"]


def test_a_unit_out_of_service_makes_nothing_costs_nothing_and_relays(caplog):
    result = dispatch(write(f"{HEADER},c0,status\n{DEAR},5,1\n1e-12,,50,200,99,0\n{DEAR},5,1\n"))
    assert (result["price"], result["total_cost"]) == pytest.approx((12, 1110))
    assert result["power"] == [pytest.approx(50), 0, pytest.approx(50)]
    assert "out of service, in 1 row (3)" in caplog.text
    assert dispatch(with_column("status", 0, 1))["price"] == pytest.approx(14)


@pytest.mark.parametrize(
    ("name", "off", "on"),
    [
        ("GEN_STATUS", "0.0", "1.0"),
        ("in_service", "False", "True"),
        ("In-Service?", "no", "YES"),
        ("Status", "Out of service", "in-service"),
        ("status", "OFF", "on"),
        ("online", "N", "Y"),
        ("out_of_service", "1", "0"),
        ("offline", "true", "false"),
    ],
)
def test_other_words_for_it(name, off, on):
    assert rows_of(with_column(name, off, on)) == [[0, 0, 0, 0], [0.02, 10, 0, 200]]


@pytest.mark.parametrize("name", ["c0", "C_0", "constant", "No-load cost", "fixed_cost"])
def test_the_constant_counts_in_the_cost(name):
    result = dispatch(with_column(name, 100, 50))
    assert (result["price"], result["total_cost"]) == pytest.approx((10, 1050))


@pytest.mark.parametrize(
    "column",
    [
        ("bus", 1, 2),
        ("c3", "", 1e-4),
        ("startup", "$100", "$50"),
        ("betrieb", "no", "yes"),
        ("note", "retired", "new"),
        ("status", 2, 1),
        ("status", "", 1),
        ("status", "planned", "on"),
        ("available", 150, 200),
        ("outage", "on", "off"),
    ],
)
def test_what_the_cost_does_not_know_is_refused_until_ignored(column):
    (fix,) = advice(refusal(rows_of, with_column(*column)))
    assert fix == {"ignore": column[0]}
    assert rows_of("t.csv", **fix) == rows_of("t.csv", ignore=5) == [[0.01, 8, 0, 200], [0.02, 10, 0, 200]]


def test_other_refusals():
    assert "'status'" in refusal(load, write("a,b,c,d,status\n1,1,1,1,0\n"), cost="dead-zone")
    assert "could each be c0" in refusal(rows_of, with_column("c0,constant", "1,2", "3,4"))
    assert "in service make 0 to 200" in refusal(rows_of, with_column("status", 0, 1), demand=300)
    assert "Each row is an agent" in refusal(rows_of, with_column("c0", "", 1), missing="drop")
    assert "Take it out of problem.ignore" in refusal(rows_of, "t.csv", ignore="c1")
    assert "Remove it" in refusal(rows_of, "t.csv", categorical="c0")


@pytest.mark.parametrize("column", [("status", 1, 1), ("c0", 0, 0), ("id", 7, 8), ("fuel", "gas", "coal")])
def test_columns_that_change_nothing_leave_the_rows_as_they_are(column):
    assert rows_of(with_column(*column)) == [[0.01, 8, 0, 200], [0.02, 10, 0, 200]]


@pytest.mark.slow
def test_private_rows(commands):
    for agent, text in enumerate([f",status\n{CHEAP},0", f",c0,bus\n{DEAR},30,4", f"\n{DEAR}"], 1):
        write(HEADER + text, f"unit-{agent}.csv")
    text = '[network]\ntopology = "path"\nagents = 3\n[problem]\ncost = "dispatch"\ndemand = 100\nignore = "bus"\n'
    meeting = Meeting(commands, "coordinator", write(text, "s.toml"))
    summary = meeting.result(meeting.join("--id", 1, "--count", 3, "--data", "unit-{id}.csv"))
    assert (summary["dispatch"]["price"], summary["dispatch"]["total_cost"]) == pytest.approx((12, 1130))
    pooled = qdpd.run("s.toml", problem={"data": "unit-*.csv"}, engine="memory")
    assert (pooled.digest, pooled.summary["dispatch"]) == (summary["digest"], summary["dispatch"])


@pytest.mark.slow
@pytest.mark.parametrize(("names", "cells", "cost"), [("bus,status", "7,existing", 767.6), ("c0", "10", 827.6)])
def test_a_released_folder_whose_table_has_other_columns_goes_on(names, cells, cost):
    shutil.copytree(ROOT / "tests/fixtures/format-1", "run")
    table = Path("run/inputs/data.csv")
    header, *rows = table.read_text().split()
    table.write_text("\n".join([f"{header},{names}", *(f"{row},{cells}" for row in rows)]))
    command("inspect", "run", "--verify")
    resumed = qdpd_json("resume", "run", "--engine", "memory", *settings(stop__rounds=5000, stop__tolerance=1e-8))
    assert resumed["dispatch"]["total_cost"] == pytest.approx(cost, abs=0.01)
