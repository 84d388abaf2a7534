"""Generated topologies, graph files and objects, and the Laplacian's spectrum."""

import math
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

import qdpd
from qdpd.protocol.errors import InputError
from qdpd.scenarios.graphs.build import GENERATORS, build_graph
from qdpd.scenarios.graphs.formats import store_graph
from qdpd.scenarios.graphs.graph import extreme_eigenvalues

MATRIX = np.array([[0, 1.5, 0, 0], [1.5, 0, 2, 0], [0, 2, 0, 1], [0, 0, 1, 0]])
EDGES = [(0, 1, 1.5), (1, 2, 2), (2, 3, 1)]
LETTERS, NUMBERS = tuple("ABCD"), tuple("1234")


def make(topology, agents=None, **options):
    return build_graph(topology, Path(), agents=agents, **options)


def read(folder, text, **options):
    (folder / "net").write_bytes(text.encode())
    return make(folder / "net", **options)


def edges(graph):
    arcs = zip(graph.arcs.tolist(), graph.weights.tolist(), strict=True)
    return [(start, end, weight) for (start, end), weight in arcs if start < end]


def test_regular_topologies():
    assert make("ring", 4).neighbours() == [{1: 1, 3: 1}, {0: 1, 2: 1}, {1: 1, 3: 1}, {0: 1, 2: 1}]
    assert make("ring", 2).arcs.tolist() == [[0, 1], [1, 0]]
    assert make("star", 4).degrees.tolist() == [3, 1, 1, 1]
    assert make("complete", 5).degrees.tolist() == [4] * 5
    assert make("grid", 12).degrees.tolist() == [2, 3, 3, 2, 3, 4, 4, 3, 2, 3, 3, 2]
    assert make("grid", 5, rows=1) == make("Path", 5)
    assert make("path", 3).laplacian().toarray().tolist() == [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]
    assert make("random", 9, probability=1.0) == make("geometric", 9, radius=2.0) == make("complete", 9)
    assert make("small-world", 9, degree=2, probability=0.0) == make("ring", 9)
    assert make("random", 30, seed=1) == make("random", 30, seed=1) != make("random", 30, seed=2)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.sampled_from(GENERATORS), st.integers(1, 30), st.integers(0, 99), st.sampled_from([None, 0.01, 0.9]))
def test_generated_graphs_are_simple_and_connected(name, agents, seed, knob):
    graph = make(name, agents, seed=seed, probability=knob, radius=knob)
    oracle = nx.empty_graph(agents)
    oracle.add_edges_from(graph.arcs.tolist())
    assert len(oracle) == agents and nx.is_connected(oracle) and nx.number_of_selfloops(oracle) == 0
    assert graph.arcs.tolist() == sorted(map(list, oracle.to_directed().edges))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("A B 1.5\nB C 2\nC D 1\n", LETTERS),
        ("Our network\n\nFrom;To;Weight\nD;C;1\nB;A;1,5\nB;C;2\nA;B;1,5\n", LETTERS),
        ("weight,target,source,note\n1.5,A,B,\n2,B,C,new\n1,C,D,\n", LETTERS),
        (",source,target,weight\n0,1,2,1.5\n1,2,3,2\n2,3,4,1\n", NUMBERS),
        ("# note\n10 11 1 # slow\n2 9 1.5\n9.0 10 2\n", ("2", "9", "10", "11")),
        ("n10\tn11\t1\nn2\tn9\t1.5\nn9\tn10\t2\n", ("n2", "n9", "n10", "n11")),
        ("1 2 {'weight': 1.5}\n2 3 {'km': 7, 'weight': 2}\n3 4 {}\n", NUMBERS),
        ("0 1.5 0 0\n1.5 0 2 0\n0 2 0 1\n0 0 1 0\n", NUMBERS),
        ("A,B,C,D\n0,1.5,0,0\n1.5,0,2,0\n0,2,0,1\n0,0,1,0\n", LETTERS),
        ("A,0,1.5,0,0\nB,1.5,0,2,0\nC,0,2,0,1\nD,0,0,1,0\n", LETTERS),
        (",B,A,C,D\nA,1.5,0,0,0\nB,0,1.5,2,0\nC,2,0,0,1\nD,0,0,1,0\n", LETTERS),
        ("A B C D\nA 0 1.5 0 0\nB 1.5 0 2 0\nC 0 2 0 1\nD 0 0 1 0\n", LETTERS),
        (
            'graph [ node [ id 7 label "Łódź" ] node [ id 1 label "X" ] node [ id 2 label "X" ]\n'
            "node [ id 3 ]\n"
            "edge [ source 7 target 1 weight 15e-1 ] edge [ source 1 target 2 weight 2 ]\n"
            "edge [ source 2 target 3 dist 80 ] edge [ source 3 target 2 ] ]",
            ("Łódź", "X (1)", "X (2)", "3"),
        ),
    ],
)
def test_files(tmp_path, text, names):
    graph = read(tmp_path, text)
    assert (graph.names, edges(graph)) == (names, EDGES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n", []),
        ("1,2\n", [(0, 1, 1)]),
        ("1 2\n2 3\n", [(0, 1, 1), (1, 2, 1)]),
        ("0 2\n2 0\n", [(0, 1, 2)]),
        ("0 1 0\n1 0 1\n0 1 0\n", [(0, 1, 1), (1, 2, 1)]),
        ("1 2 3\n2 3 1\n3 1 2\n", [(0, 1, 3), (0, 2, 2), (1, 2, 1)]),
        ("node1,node2\nnode2,node3\n", [(0, 1, 1), (1, 2, 1)]),
    ],
)
def test_small_squares_are_told_from_edge_lists(tmp_path, text, expected):
    assert edges(read(tmp_path, text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b\nc d\n", r"2 parts: \['a', 'b'\]; \['c', 'd'\]"),
        ("site1 site2\nsite3 site4\n", "2 parts"),
        ("a b\nc c\n", "2 parts"),
        ("a a 1\na b -1\nb c 1\n", "row 2.*weight -1"),
        ("1 2 0\n2 3 1\n3 1 1\n", "row 1.*weight 0"),
        ("a b 1\nb a 2\n", "row 2.*one weight"),
        ("a,b,1\nb,c,\nc,d,1\n", "row 2, column 3.*empty"),
        ("a;b;1,234\n", "row 1, column 3.*1234"),
        ("a b\nb\nb c\n", "row 2"),
        ("Oslo,Bern\nBern,oslo\n", "one node or two"),
        ("0 1 0\n0 0 1\n1 0 0\n", "from '1' to '2' has no reverse"),
        ("Source,Target,Type\na,b,Directed\n", "no reverse"),
        (",A,B,C\nA,0,1,1\nB,1,0,1\nE,1,1,0\n", "same names"),
        ("graph [ directed 1 node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] ]", "no reverse"),
        ("graph [ node [ id 0 ", "not valid GML"),
        ("<graphml><graph>", "not valid GraphML"),
        ("from,to\n", "no edges"),
        ("", "no edges"),
    ],
)
def test_refused_files(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "topology",
    [
        MATRIX,
        MATRIX.tolist(),
        csr_array(MATRIX),
        EDGES,
        np.array(EDGES),
        nx.from_numpy_array(MATRIX),
        nx.DiGraph(MATRIX),
        nx.from_numpy_array(MATRIX).edges(data=True),
        pd.DataFrame(MATRIX, index=LETTERS, columns=LETTERS),
        pd.DataFrame(EDGES, columns=["source", "target", "weight"]),
        pd.DataFrame(EDGES, columns=["source", "target", "weight"]).assign(tags=[["new"], [], ["old"]]),
    ],
)
def test_objects(topology):
    assert edges(make(topology)) == EDGES


def test_numpy_file(tmp_path):
    np.save(tmp_path / "net.npy", MATRIX)
    assert edges(build_graph("net.npy", tmp_path, agents=4)) == EDGES


@pytest.mark.parametrize(
    ("topology", "options", "message"),
    [
        ("rign", {"agents": 3}, "Did you mean 'ring'"),
        ("ring", {}, "network.agents"),
        ("ring", {"agents": 0}, "network.agents"),
        ("ring", {"agents": 10**12}, "network.agents"),
        ("complete", {"agents": 100_000}, "limit"),
        ("random", {"agents": 100_000, "probability": 0.5}, "limit"),
        ("geometric", {"agents": 100_000, "radius": 0.5}, "limit"),
        ("random", {"agents": 5, "probability": math.nan}, "network.probability"),
        ("small-world", {"agents": 9, "degree": 3}, "network.degree"),
        ("grid", {"agents": 4, "rows": 5}, "network.rows"),
        (EDGES, {"agents": 5}, "has 4 nodes"),
        (nx.Graph([(1, "1")]), {}, "2 nodes called '1'"),
        (7, {}, "type int"),
        (np.array(7), {}, "network.topology is of type"),
    ],
)
def test_refused_settings(topology, options, message):
    with pytest.raises(InputError, match=message):
        qdpd.check(network={"topology": topology, **options}, problem={"cost": "huber", "data": MATRIX})


def test_a_stored_graph_comes_back_identical(tmp_path):
    odd = nx.Graph()
    odd.add_weighted_edges_from([("z", ' <Köln> & "co"\n', 1 / 3), ("z", (0, 1), 1e-300), ("z", 2, 1.234)])
    for graph in make(odd), make("ring", 1), make("random", 12):
        assert build_graph(store_graph(graph, tmp_path), tmp_path, agents=None) == graph


@pytest.mark.parametrize("agents", [6, 3000])
def test_eigenvalues_match_closed_forms(agents):
    angle = math.pi / agents
    expected = {
        "ring": (4 * math.sin(angle) ** 2, 4),
        "path": (4 * math.sin(angle / 2) ** 2, 4 * math.cos(angle / 2) ** 2),
        "star": (1, agents),
    }
    for name, values in expected.items():
        graph = make(name, agents)
        assert extreme_eigenvalues(agents, graph.arcs, graph.weights) == pytest.approx(values, rel=1e-8)


@pytest.mark.parametrize("name", ["random", "geometric", "grid", "complete"])
def test_sparse_eigenvalues_match_dense_ones(name):
    graph = make(name, 420)
    weights = 1.0 + graph.arcs.sum(axis=1) % 5
    adjacency = csr_array((weights, tuple(graph.arcs.T))).toarray()
    values = np.linalg.eigvalsh(np.diag(adjacency.sum(axis=1)) - adjacency)
    found = extreme_eigenvalues(420, graph.arcs, weights)
    assert found == pytest.approx((values[1], values[-1]), rel=1e-8)
    assert found == extreme_eigenvalues(420, graph.arcs, weights)


def test_one_agent_has_no_spectrum():
    graph = make("ring", 1)
    assert extreme_eigenvalues(1, graph.arcs, graph.weights) == (0, 0)


@pytest.mark.slow
@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.text('012ab,,;\n\n\t "#', max_size=24))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    try:
        graph = read(tmp_path_factory.getbasetemp(), text)
    except InputError:
        return
    assert graph.size == 1 or graph.degrees.min() > 0
