"""Directed graphs, and links that come and go."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.io
from faults_support import Live, assert_unharmed, kill, pids, resume, scenario
from networks_support import METHODS, UNBALANCED, assert_right, outputs, run
from support import qdpd as command

import qdpd

DIRECTED = {"topology": UNBALANCED, "directed": True}
ARCS = sorted((i + 1, j + 1) for i, j in UNBALANCED.edges)


@pytest.mark.slow
@pytest.mark.parametrize(
    "network", [DIRECTED, DIRECTED | {"availability": 0.5}, {"directed": True}], ids=["unbalanced", "half", "ring"]
)
def test_push_pull_reaches_the_price_on_a_directed_graph(network):
    done = run("push-pull", network=network, stop={"tolerance": 1e-9})
    assert_right(done)
    assert done.relative_error < 1e-8


def test_push_pull_is_its_matrix_form():
    done = run(
        "push-pull", network=DIRECTED, quantizer={"range": "none"}, algorithm={"step_size": 0.002}, stop={"rounds": 80}
    )
    heard = nx.to_numpy_array(UNBALANCED, range(6)).T
    pull, push = 0.5 * heard / (heard.sum(axis=1, keepdims=True) + 1), 0.5 * heard / (heard.sum(axis=0) + 1)
    pull, push = pull + np.diag(1 - pull.sum(axis=1)), push + np.diag(1 - push.sum(axis=0))
    x = np.zeros(6)
    y = 0.002 * (outputs(x) - 283.4 / 6)
    for traced in done.trace.x:
        assert traced[:, 0] == pytest.approx(x, abs=1e-12)
        following = pull @ x - push @ y
        x, y = following, push @ y + 0.002 * (outputs(following) - outputs(x))


def test_edge_admm_is_its_matrix_form():
    done = run("edge-admm", quantizer={"range": "none"}, algorithm={"penalty": 20.0}, stop={"rounds": 40})
    ring, z = nx.to_numpy_array(nx.cycle_graph(6)), np.zeros((6, 6))
    for traced in done.trace.x[:, :, 0]:
        assert outputs(traced) - 283.4 / 6 + 20 * (2 * traced - z.sum(axis=1)) == pytest.approx(np.zeros(6), abs=1e-9)
        z += 0.8 * ring * ((2 * traced[:, None] - z).T - z)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_edges_that_are_up_half_the_time_carry_half_the_frames(method):
    done = run(method, network={"availability": 0.5, "seed": 3})
    assert_right(done)
    sent = {(frame.round, frame.agent, frame.receiver) for frame in done.frames()}
    assert len(sent) / (12 * done.rounds) == pytest.approx(0.5, abs=0.05) and sent == {(k, j, i) for k, i, j in sent}


@pytest.mark.slow
def test_only_real_arcs_carry_bytes_and_both_engines_agree():
    how = {"network": DIRECTED | {"availability": 0.7}, "stop": {"rounds": 120}}
    real, ledger = (done := run("push-pull", engine="processes", **how)), done.ledger()
    assert real.digest == run("push-pull", **how).digest and real.verify()["ok"]
    assert [(link["from"], link["to"]) for link in ledger["links"]] == ARCS
    handshakes = {link["tcp_payload_bytes"] - 4 * link["frames"] for link in ledger["links"]}
    assert len(handshakes) == 1, "each frame is a byte, a topic and ZeroMQ's two; and no link carries another's"
    again = qdpd.run(real.folder / "scenario.toml", engine="memory", stop={"tolerance": 0})
    assert again.digest == real.digest


@pytest.mark.slow
@pytest.mark.parametrize(
    "link", [{"medium": "udp"}, {"medium": "serial", "rate": 460800}, {}], ids=["udp", "bus", "zeromq"]
)
def test_while_agents_wait_loss_changes_no_code_on_any_medium(link):
    how = {"network": {"availability": 0.6}, "stop": {"rounds": 100}}
    lossy = [run("edge-admm", engine=engine, link=link | {"loss": 0.1}, **how) for engine in ("processes", "memory")]
    assert {each.digest for each in lossy} == {run("edge-admm", **how).digest} and lossy[0].verify()["ok"]


@pytest.mark.slow
@pytest.mark.parametrize("network", [{"directed": True}, {"availability": 0.5}], ids=["directed", "half"])
def test_a_death_ctrl_c_and_a_resume_change_no_code(commands, network):
    scenario(network=network, algorithm={"name": "push-pull"})
    live = Live(commands).goes_on()
    kill(pids()[2])
    assert_unharmed(live.goes_on(epoch=2).interrupt())
    assert_unharmed(resume())
    assert_unharmed(resume("--engine", "memory"))


WRITERS = {
    "arcs.txt": lambda path: nx.write_edgelist(UNBALANCED, path, data=False),
    "arcs.csv": lambda path: nx.to_pandas_edgelist(UNBALANCED).to_csv(path, index=False),
    "matrix.csv": lambda path: np.savetxt(path, nx.to_numpy_array(UNBALANCED), delimiter=",", fmt="%d"),
    "matrix.npy": lambda path: np.save(path, nx.to_numpy_array(UNBALANCED)),
    "matrix.mtx": lambda path: scipy.io.mmwrite(path, nx.to_scipy_sparse_array(UNBALANCED)),
    "graph.gml": lambda path: nx.write_gml(UNBALANCED, path),
    "graph.graphml": lambda path: nx.write_graphml(UNBALANCED, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_digraph_is_read_from_each_kind_of_file(name):
    WRITERS[name](name)
    done = run("push-pull", network={"topology": name, "directed": True}, stop={"rounds": 2})
    assert [(link["from"], link["to"]) for link in done.ledger()["links"]] == ARCS


@pytest.mark.parametrize(
    ("method", "tables", "says"),
    [
        ("qdpd", {"network": DIRECTED}, 'Set algorithm.name = "push-pull"'),
        ("edge-admm", {"network": {"directed": True}}, 'Set algorithm.name = "push-pull"'),
        ("admm", {"network": {"availability": 0.5}}, 'fixed graph.*"qdpd", "edge-admm" or'),
        ("nids", {"event": [{"round": 9, "leave": [2]}]}, 'fixed graph.*"edge-admm"'),
        ("push-pull", {"network": DIRECTED, "link": {"loss": 0.1}}, "Remove link.loss"),
        ("push-pull", {"network": DIRECTED, "link": {"medium": "udp"}}, "no acknowledgement"),
        ("push-pull", {"network": {"topology": UNBALANCED}}, "set network.directed = true"),
        ("push-pull", {"network": {"topology": nx.path_graph(6, nx.DiGraph), "directed": True}}, "not strongly"),
        ("push-pull", {"network": {"topology": "star", "directed": True}}, "no one-way form"),
        ("qdpd", {"network": {"availability": 0}}, "network.availability is 0"),
    ],
)
def test_what_cannot_run_is_refused_with_a_way_out(method, tables, says):
    with pytest.raises(qdpd.InputError, match=says):
        run(method, **tables)


def test_a_digraph_with_every_reverse_is_an_ordinary_graph():
    both_ways = {"topology": nx.cycle_graph(6).to_directed(), "directed": True}
    assert run(network=both_ways, stop={"rounds": 30}).digest == run(stop={"rounds": 30}).digest


@pytest.mark.slow
def test_check_and_report_take_such_runs():
    how = {"network": DIRECTED | {"availability": 0.3}, "quantizer": {"range": "none"}}
    assert qdpd.check("dispatch", algorithm={"name": "push-pull"}, **how)["predicted_rate"] is None
    command("report", run("push-pull", **how, stop={"rounds": 200}, out="run").folder)
    assert "9 one-way links" in Path("run/report.html").read_text()
