"""Counts, self-loops, weights under other names, tuples and Matrix Market: the right graph, or advice that works."""

from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
from files_support import advice, refusal, write
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array

import qdpd
from qdpd.protocol.errors import InputError
from qdpd.scenarios.graphs.build import build_graph

PATH = [(0, 1, 1), (1, 2, 1), (2, 3, 1)]
BODY = "0 1\n1 2\n2 3\n"
MIXING = np.array([[2, 1, 0, 1], [1, 2, 1, 0], [0, 1, 2, 1], [1, 0, 1, 2]]) / 4
BANNER = "%%MatrixMarket matrix "


def make(topology, agents=None, **keys):
    return build_graph(topology, Path(), agents=agents, **keys)


def read(text, name="net", **keys):
    return make(Path(write(text, name)), **keys)


def edges(graph):
    arcs = zip(graph.arcs.tolist(), graph.weights.tolist(), strict=True)
    return [(start, end, weight) for (start, end), weight in arcs if start < end]


def graphml(key, second='<data key="w">1</data>'):
    return (
        f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{key}<graph edgedefault="undirected">'
        '<node id="a"/><node id="b"/><node id="c"/><edge id="1" source="a" target="b"/>'
        f'<edge id="2" source="b" target="c">{second}</edge></graph></graphml>'
    )


@pytest.mark.parametrize(
    "text",
    [
        "4\n" + BODY,
        "3\n" + BODY,
        "4\n3\n" + BODY,
        "4 4 3\n" + BODY,
        "4 nodes, 3 edges\n" + BODY,
        "n=4 m=3\n" + BODY,
        "nodes 4\nedges 3\n1 2\n2 3\n3 4\n",
        "Our small network\nNodes: 4\n" + BODY,
        "4\n0 1\n1 0\n1 2\n2 1\n2 3\n3 2\n",
        "4 3\n0 1 1\n1 2 1\n2 3 1\n",
        "4 4 3\n2 1 1\n3 2 1\n4 3 1\n",
        "4 3\n1 2\n2 3\n3 4\n",
        "4,3\na,b\nb,c\nc,d\n",
        "4\nsource,target\na,b\nb,c\nc,d\n",
        "4\n0 1 0 0\n1 0 1 0\n0 1 0 1\n0 0 1 0\n",
        "4 4\n0 1 0 0\n1 0 1 0\n0 1 0 1\n0 0 1 0\n",
        "c a path\np edge 4 3\ne 1 2\ne 2 3\ne 3 4\n",
    ],
)
def test_counts_are_no_edges(text):
    assert edges(read(text)) == edges(read(text, header=True)) == PATH


@pytest.mark.parametrize("first", [0, 1])
def test_a_ring_has_as_many_edges_as_nodes(first):
    graph = read("4 4\n" + "".join(f"{node + first} {(node + 1) % 4 + first}\n" for node in range(4)))
    assert (graph.degrees.tolist(), graph.notices) == ([2] * 4, ())


@pytest.mark.parametrize("top", ["4 3\n", "3 4\n"])
def test_a_count_that_could_be_an_edge_to_one_more_node(top):
    assert advice(refusal(read, top + BODY)) == [{"agents": 4}]
    assert edges(read(top + BODY, agents=4)) == edges(read(top + BODY, header=True)) == PATH
    assert read(top + BODY, agents=5) == read(top + BODY, header=False) == read(BODY + top)


def test_a_count_that_could_be_one_more_edge():
    text = "4 3\n1 2\n1 3\n1 4\n"
    (fix,) = advice(refusal(read, text, agents=4))
    assert [len(edges(read(text, **keys))) for keys in (fix, {"header": False})] == [3, 4]


def test_counts_that_are_also_the_first_nodes_of_two_edges():
    assert edges(read("3 2\n3 1 1\n2 1 1\n")) == [(0, 1, 1), (0, 2, 1)]


def test_a_matrix_with_other_names_for_its_rows_is_no_edge_list():
    assert "same names" in refusal(read, "node1 node2 node3 node4\n1 0 1 2 0\n2 1 0 0 1\n3 2 0 0 1\n4 0 1 1 0\n")


def test_names_that_look_like_one_number_are_two_nodes():
    assert read("1.1,1.10\n1.10,hub\n").names == ("1.1", "1.10", "hub")


def test_edges_that_only_look_like_counts():
    assert (edges(read("2 1\n3 2\n")), read("2 1\n3 2\n").notices) == (PATH[:2], ())
    assert "2 parts" in refusal(read, "1 2\n3 5\n")
    assert read("3 2\n7 8\n8 9\n").names == ("7", "8", "9")
    assert read("5 3\n1 2\n2 3\n3 4\n").size == 5


@pytest.mark.parametrize("top", ["5", "5 nodes", "4 nodes 9 edges", "5 5 3"])
def test_a_count_that_is_wrong(top):
    assert "have 4 nodes and 3 edges" in refusal(read, f"{top}\n{BODY}")
    assert edges(read(f"# {top}\n{BODY}")) == PATH


def test_a_count_of_nodes_that_have_no_edge_is_asked_about():
    (fix,) = advice(refusal(read, "7 3\n" + BODY))
    assert [read("7 3\n" + BODY, **keys).size for keys in (fix, {"header": False})] == [4, 5]


@pytest.mark.slow
@given(st.integers(2, 7), st.integers(0, 999), st.integers(0, 1), st.booleans())
def test_a_list_with_or_without_counts_is_never_read_as_another_graph(tmp_path_factory, size, seed, first, counts):
    wanted, path = make("random", size, seed=seed), str(tmp_path_factory.getbasetemp() / "net")
    pairs = np.random.default_rng(seed).permutation([edge[:2] for edge in edges(wanted)]) + first
    text = f"{size} {len(pairs)}\n" * counts + "".join(f"{end} {start}\n" for start, end in pairs)
    try:
        graph = read(text, path)
    except InputError:
        graph = read(text, path, header=counts)
    assert edges(graph) == edges(wanted)


@pytest.mark.parametrize(
    "save",
    [
        nx.write_edgelist,
        nx.write_weighted_edgelist,
        nx.write_gml,
        nx.write_graphml,
        lambda graph, path: np.savetxt(path, nx.to_numpy_array(graph)),
        lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path),
        lambda graph, path: nx.to_pandas_edgelist(graph).to_csv(path),
    ],
)
def test_self_loops_are_left_out_with_a_notice(save):
    looped = nx.from_numpy_array(MIXING)
    save(looped, "net")
    for graph in map(make, ["net", MIXING, coo_array(MIXING), looped, looped.edges(data=True)]):
        assert edges(graph) == [(0, 1, 0.25), (0, 3, 0.25), (1, 2, 0.25), (2, 3, 0.25)]
        assert len(graph.notices) == 1 and "ignored 4 self-loops" in graph.notices[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 1\n1 1\n1 2\n", PATH[:2]),
        ("0 0 1\n0 1 5\n1 2 7\n", [(0, 1, 5), (1, 2, 7)]),
        (".75 .25\n.25 .75\n", [(0, 1, 0.25)]),
        (".5 .25 .25\n.25 .5 .25\n.25 .25 .5\n", [(0, 1, 0.25), (0, 2, 0.25), (1, 2, 0.25)]),
        ("1,3,2\n1,0,2,0\n3,2,0,1\n2,0,1,0\n", [(0, 1, 2), (1, 2, 1)]),
        ("source target weight\n1 1 2\n1 2 3\n2 3 1\n", [(0, 1, 3), (1, 2, 1)]),
    ],
)
def test_small_squares_with_self_loops(text, expected):
    assert edges(read(text)) == expected


def test_a_matrix_below_three_numbers_is_asked_about():
    text = "2 1 3\n0 1 0\n1 0 4\n0 4 0\n"
    assert advice(refusal(read, text))[0] == {"header": True}
    graph = read(text, header=True)
    assert (graph.names, sorted(graph.weights)) == (("2", "1", "3"), [1, 1, 4, 4])


def test_squares_that_are_refused():
    for text in "1 1 2\n1 2 3\n2 3 1\n", "3 1 1\n1 3 1\n1 1 3\n", "a b c\n1 1 2\n1 2 3\n2 3 1\n":
        assert "matrix or three edges" in refusal(read, text)
    assert "one weight" in refusal(read, ".5 .5 0\n.2 .6 .2\n0 .5 .5\n")
    laplacian = np.eye(4) - MIXING
    assert "Laplacian, give its negative" in refusal(make, laplacian)
    assert make(-laplacian) == make(MIXING)


@pytest.mark.parametrize(
    "key",
    [
        '<key id="w" attr.name="weight" attr.type="double">',
        '<key id="w" for="all" attr.name="Weight" attr.type="int">',
        "<key\nattr.name='weight' for='edge' id='w'>",
    ],
)
def test_a_default_weight(key):
    graph = read(graphml(f"{key}<default>3</default></key>"))
    assert (edges(graph), graph.notices) == ([(0, 1, 3), (1, 2, 1)], ())


def test_a_default_for_nodes_is_no_weight():
    key = '<key id="w" for="node" attr.name="weight" attr.type="double"><default>3</default></key>'
    assert edges(read(graphml(key, ""))) == PATH[:2]


@pytest.mark.parametrize(
    "text",
    [
        "graph [ node [ id 0 ] node [ id 1 ] node [ id 2 ]\n"
        "edge [ source 0 target 1 dist 80 value 50e-1 ] edge [ source 1 target 2 value 1 ] ]",
        graphml('<key id="w" attr.name="capacity" attr.type="double"><default>5</default></key>'),
        graphml('<key id="w"><default>5</default></key>'),
        "a b {'km': 5}\nb c {'km': 1}\n",
        "id,source,target,note,Link cost\n1,a,b,x,5\n2,b,c,y,1\n",
    ],
)
def test_weights_under_another_name(text):
    plain = read(text)
    (notice,) = plain.notices
    weighted = read(text, **advice(notice)[0])
    assert (edges(plain), edges(weighted), weighted.notices) == (PATH[:2], [(0, 1, 5), (1, 2, 1)], ())
    assert "have no 'zzz'" in refusal(read, text, weight_from="zzz")


def test_edges_that_lack_the_chosen_attribute_are_counted():
    given = [(0, 1, {"km": 5}), (1, 2, {})]
    for graph in make(given, weight_from="km"), make(nx.Graph(given), weight_from="KM"):
        assert edges(graph) == [(0, 1, 5), (1, 2, 1)] and "1 of 2 edges" in graph.notices[0]


def test_a_run_folder_holds_the_graph_as_it_was_read():
    network = {"topology": write("from,to,km,x\np,q,5,0\nq,r,1,0\n", "net.csv")}
    problem = {"cost": "least-squares", "data": [[1, 2], [2, 3], [3, 5]]}
    run = qdpd.run(network=network | {"weight_from": "km", "header": True}, problem=problem, engine="memory")
    assert qdpd.run(run.folder / "scenario.toml", engine="memory").digest == run.digest
    assert qdpd.run(network=network, problem=problem, engine="memory").digest != run.digest


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("data", [True, False, ["weight"]])
@pytest.mark.parametrize("grid", [nx.grid_2d_graph(2, 3), nx.Graph([(((0, 0), "a"), (1,)), ((1,), "hub")])])
def test_nodes_that_are_tuples(grid, data, delimiter):
    nx.set_edge_attributes(grid, 2, "weight")
    nx.write_edgelist(grid, "net", delimiter=delimiter, data=data)
    graph = make("net")
    found = {(frozenset([graph.names[start], graph.names[end]]), weight) for start, end, weight in edges(graph)}
    assert found == {(frozenset(map(str, edge)), 2 if data else 1) for edge in grid.edges}


def test_brackets_that_are_no_tuples_of_nodes():
    assert "row 1: an edge is two names" in refusal(read, "(0, 1)\n(1, 2)\n")
    assert read("Frankfurt (Oder),Halle (Saale)\n").names == ("Frankfurt (Oder)", "Halle (Saale)")


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize(("form", "field"), [(np.array, "real"), (coo_array, "integer"), (coo_array, "pattern")])
def test_matrix_market(form, field, symmetry):
    matrix = np.array([[7, 2, 0, 3], [2, 0, 4, 0], [0, 4, 0, 0], [3, 0, 0, 0]])
    scipy.io.mmwrite("net.mtx", form(matrix), "a comment", field, symmetry=symmetry)
    graph = make("net.mtx")
    assert graph == make(matrix > 0 if field == "pattern" else matrix) and "self-loop" in graph.notices[0]


@pytest.mark.parametrize(
    "text",
    [
        BANNER + "coordinate pattern symmetric\n3 3 2\n2 1\n3 2",
        "%MatrixMarket Matrix Coordinate Real Symmetric\n\n3 3 4\n1 2 1\n2 1 1\n3 2 1\n3 1 0\n",
        "% no banner\n3 3 2\n2 1\n3 2\n",
    ],
)
def test_matrix_market_as_others_write_it(text):
    assert edges(read(text, "net.mtx")) == PATH[:2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("coordinate complex general\n", "no undirected graph"),
        ("coordinate real skew-symmetric\n", "no undirected graph"),
        ("coordinate real general\n", "does not state its size"),
        ("coordinate real general\n2 3 0\n", "square"),
        ("coordinate real general\n999999999 999999999 1\n1 2 1\n", "limit"),
        ("array real general\n99999 99999\n1\n", "too short for"),
        ("coordinate pattern symmetric\n3 3 3\n2 1\n3 2\n", "true size"),
        ("coordinate pattern symmetric\n3 3 1\n2 1\n3 2\n", "true size"),
        ("coordinate pattern general\n2 2 1\n2 1\n", "write symmetric for general"),
        ("coordinate pattern symmetric\n2 2 1\n2 1 7\n", "row 3.*real has a weight"),
        ("coordinate pattern symmetric\n2 2 1\n0 1\n", "Line 3.*from 1"),
        ("coordinate pattern symmetric\n3 3 1\n2 1\n", "not connected"),
        ("coordinate real symmetric\n2 2 1\n2 1 x\n", "row 3: '2 1 x' is no entry"),
        ("coordinate real symmetric\n2 2 1\n2 1 1,5\n", "row 3.*decimal point"),
    ],
)
def test_matrix_market_faults(text, words):
    with pytest.raises(InputError, match=words):
        read(BANNER + text)


def test_weights_that_are_formulas_with_no_saved_value():
    book = openpyxl.Workbook()
    book.active.append(["a", "b", "=1+1"])
    book.save("net.xlsx")
    assert "no saved value" in refusal(make, "net.xlsx")


def links(graph):
    return {(graph.names[start], graph.names[end]): weight for start, end, weight in edges(graph)}


@pytest.mark.parametrize(
    "header",
    ["name,bus0,bus1", "id,node1,node2", "line,fbus,tbus", "key,u,v", "id,node,neighbour", "# id,from,to", ",a,b"],
)
def test_the_ends_are_found_by_name(header):
    graph = read(f"{header}\n1,2,3\n2,3,4\n3,4,5\n4,5,1\n")
    assert links(graph) == {("2", "3"): 1, ("3", "4"): 1, ("4", "5"): 1, ("1", "5"): 1}


@pytest.mark.parametrize(
    "header", ["id,left,right", "name,bus,km", "edge,first,second", "a,b,cost1,cost2", "source,weight"]
)
def test_ends_that_no_name_shows_are_asked_for(header):
    rows = [",".join(str(row + at) for at in range(header.count(",") + 1)) for row in range(7)]
    assert "Call them source and target" in refusal(read, "\n".join([header, *rows]))


@pytest.mark.parametrize("header", ["source,target,timestamp", "# source,target,timestamp", "u,v,timestamp"])
def test_a_third_column_with_another_name_is_no_weight(header):
    text = f"{header}\n1,2,1700000000\n2,3,1700000060\n3,4,1700000120\n4,1,1700000180\n"
    graph = read(text)
    assert np.linalg.eigvalsh(graph.laplacian().toarray())[1] == pytest.approx(2)
    assert links(read(text, **advice(graph.notices[0])[0]))["1", "2"] == 1700000000


@pytest.mark.parametrize("header", ["", "source,target\n", "source,target,\n", "a,b,Weight\n", "u,v,w\n", "0,1,2\n"])
def test_a_third_column_with_no_name_is_the_weight(header):
    graph = read(f"{header}p,q,5\nq,r,7\n", header=bool(header))
    assert links(graph) == {("p", "q"): 5, ("q", "r"): 7}


def test_a_node_may_be_called_source():
    assert links(read("source,target\nsource,a\na,sink\n")) == {("a", "sink"): 1, ("a", "source"): 1}


@pytest.mark.parametrize(
    "text",
    [
        "5 5\n5 2\n1 3\n2 4\n3 5\n4 1\n",
        "% a ring\n5 5 001\n5 2 2 2\n1 2 3 2\n% half way\n2 2 4 2\n3 2 5 2\n4 2 1 2\n",
        "5 5 10\n9 5 2\n9 1 3\n9 2 4\n9 3 5\n9 4 1\n",
        "4 3\n2 3 4\n1\n1\n1\n",
    ],
)
def test_a_metis_file_is_named_in_a_refusal(text):
    assert "fits the METIS format" in refusal(read, text, "ring.graph")


def test_an_edge_list_that_also_fits_metis():
    text = "5 5\n5 2\n1 3\n2 4\n3 5\n4 1\n"
    graph = read(text, **advice(refusal(read, text))[0])
    assert set(links(graph)) == {("2", "5"), ("1", "3"), ("2", "4"), ("3", "5"), ("1", "4")}


def test_no_graph_in_a_file_is_dropped():
    inner = '<graph edgedefault="undirected"><edge source="a" target="c"/></graph>'
    whole = graphml("", "")
    nested = whole.replace('<node id="c"/>', f'<node id="c">{inner}</node>')
    for text in nested, whole.replace("</graphml>", f"{inner}</graphml>"):
        assert "holds 2 graphs" in refusal(read, text)
    assert edges(read(whole.replace("</graphml>", f"<!-- {inner} --></graphml>"))) == PATH[:2]
    assert "more than one graph" in refusal(read, "graph [ node [ id 0 ] ]\ngraph [ node [ id 1 ] ]")


def test_titles_and_comments_are_counted():
    notices = read("Our network\n# one\na,b\n#a,c\nb,c\n").notices
    assert notices == ("net: skipped 1 row (1) above the table, as titles.", "net: skipped 2 rows (2, 4) as comments.")


def test_a_node_that_starts_like_a_comment_is_asked_about():
    assert "row 2 could be a comment or an edge" in refusal(read, "a,b\n#102,b\n")
    assert read('a,b\n"#102",b\n').size == 3


def test_a_parquet_file():
    nx.to_pandas_edgelist(nx.path_graph(4)).to_parquet("net.parquet")
    assert edges(make("net.parquet")) == PATH


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("", "{0} {1} {2}"),
        ("301 300\n", "  {0}\t{1}  {2} # a note"),
        ("Title\nfrom;to;weight\n", "{0} ; {1};{3};"),
        (",source,target,weight,note\n", '{0},{0},{1},{2},"two,\nlines,"'),
        ("", "{0} {1} {{'km': 3, 'weight': {2}}}\n\n# a note"),
        ("", ",{0},{1},{2}"),
    ],
)
def test_a_long_list_is_read_like_a_short_one(top, row):
    rows = [row.format(node, node + 1, f"{node + 1}.5", f"{node + 1},5") for node in range(300)]
    assert edges(read(top + "\n".join(rows))) == [(node, node + 1, node + 1.5) for node in range(300)]


@pytest.mark.parametrize("bad", ["7", "7,8,1,1", "7,8,1,,1", ",8,1", "7,8,x", "7,8,-1", "7,8,", '"7,8,1', "#x,8,1"])
def test_a_fault_far_down_a_list_is_named_by_its_row(bad):
    rows = [f"{node},{node + 1},1" for node in range(300)]
    rows.insert(249, bad)
    assert "row 250" in refusal(read, "\n".join(rows))


def test_an_edge_that_looks_like_a_header_is_not_lost():
    text = "hub,x\n" + "".join(f"{node},{node + 1}\n" for node in range(300)) + "hub,0\n"
    assert read(text).size == read(text, header=False).size == 303


@pytest.mark.slow
def test_a_list_just_over_the_limit_is_refused():
    with open("net.csv", "w") as file:
        for node in range(3164):
            file.writelines(f"{node},{other}\n" for other in range(node))
    assert "5,003,866 edges, and the limit is 5,000,000" in refusal(make, "net.csv")
