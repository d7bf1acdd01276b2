"""Edge lists and graph files, with every node as a row and as a column."""

import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import dense

import coclust_ppl as cc

INPUTS = Path(__file__).parent / "inputs" / "ordinary"
ONE_WAY, BOTH_WAYS = [[0, 2, 0], [0, 0, 5], [0, 0, 0]], [[0, 2, 0], [2, 0, 5], [0, 5, 0]]
MIXED = [[0, 2, 0], [0, 0, 5], [0, 5, 0]]
DIRECTED, UNDIRECTED = {"network": "directed"}, {"network": "undirected"}
VERTICES = '% Invented\n*Network trio\n*Vertices 3\n1 "a"\n2 "b" 0.1 0.2 0.5\n3 c\n'
NODES = "".join(f'node [ id {i} label "{name}" ]\n' for i, name in enumerate("abc"))


def gml(head, *links):
    edges = "".join("edge [ source {} target {} value {} ]\n".format(*link) for link in links)
    return f'Creator "a program"\ngraph\n[\n{head}\n{NODES}{edges}]\n'


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("from,to,calls\na,b,2\nb,c,5\n", DIRECTED, ONE_WAY),
        ("a,b,2\nb,c,5\n", UNDIRECTED, BOTH_WAYS),
        ("a,b,2\nb,a,2\nb,c,5\n", UNDIRECTED, BOTH_WAYS),
        ("source,target\na,b\nb,c\nb,a\n", UNDIRECTED, np.sign(BOTH_WAYS)),
        ("a,b,x\nb,c,x\n", {"pairs": (0, 1), **DIRECTED}, np.sign(ONE_WAY)),
        ("# Undirected graph: trio\na b 2\nb c 5\n", {}, BOTH_WAYS),
        ("Source,Target,Type,Id,Label,Weight\na,b,Directed,0,,2\nb,c,Undirected,1,,5\n", {}, MIXED),
        ("Source,Target,Type,Id\na,b,Undirected,7\nb,c,Undirected,8\n", {}, np.sign(BOTH_WAYS)),
        (VERTICES + "*Arcs\n1 2 2\n2 3 5\n", {}, ONE_WAY),
        (VERTICES + "*Arcs\n*Edges\n1 2 2\n2 3 5\n", {}, BOTH_WAYS),
        (VERTICES + '*Arcs :1 "likes"\n1 2 2\n\n*Edges\n2 3 5\n', {}, MIXED),
        (VERTICES + "*Matrix\n0 2 0\n0 0 5\n0 0 0\n", {}, ONE_WAY),
        (gml("directed 1", (0, 1, 2), (1, 2, 5)), {}, ONE_WAY),
        (gml("directed 1", (0, 1, 2), (1, 2, 5)), UNDIRECTED, BOTH_WAYS),
        (gml("", (0, 1, 2), (1, 2, 4), (2, 1, 1)), {}, BOTH_WAYS),
    ],
)
def test_a_network_of_three(write, text, options, expected):
    matrix = cc.read(write(text), **options)
    assert matrix.row_names.tolist() == matrix.col_names.tolist() == list("abc")
    np.testing.assert_array_equal(dense(matrix), expected)


def test_the_invented_networks():
    edges = pd.read_csv(INPUTS / "undirected_edges.csv")
    graph = nx.from_pandas_edgelist(edges, "Source", "Target", "Weight")
    expected = nx.to_numpy_array(graph, sorted(graph), weight="Weight")
    np.testing.assert_array_equal(dense(cc.read(INPUTS / "undirected_edges.csv")), expected)
    np.testing.assert_array_equal(dense(cc.read(edges)), expected)
    assert dense(cc.read(INPUTS / "graph.net"))[2].tolist() == [0, 1, 0, 2]
    assert dense(cc.read(INPUTS / "graph.gml")).tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml, nx.write_pajek])
def test_zacharys_karate_club(tmp_path, write):
    write(graph := nx.karate_club_graph(), tmp_path / "club")
    matrix = cc.read(tmp_path / "club")
    assert matrix.row_names.tolist() == list(graph)
    np.testing.assert_array_equal(dense(matrix), nx.to_numpy_array(graph))


def test_absent_links_may_be_unknown(write):
    assert cc.read(write("a,b,2\nb,c,5\n"), absent="missing", **UNDIRECTED).n_observed == 4


def test_pajek_without_labels(write):
    matrix = cc.read(write("*Vertices 3\n*Edges\n1 2\n"))
    assert (matrix.row_names.tolist(), dense(matrix).sum()) == ([1, 2, 3], 2)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b,2\nb,a,3\n", UNDIRECTED, "given 2 times.*duplicates="),
        ("Source,Target,Type\na,b,Directed\nb,c,Directed\na,c,Both\n", {}, "'Both' at line 4"),
        ("source,target,weight\na,b,far\n", DIRECTED, "weights are numbers"),
        (VERTICES + "*Arcslist\n1 2 3\n", {}, r"\*Arcslist"),
        (VERTICES + "*Arcs\n1 9\n", {}, "not among the 3 vertices"),
        (VERTICES + "*Arcs\n1 2 2x\n", {}, "'1 2 2x'"),
        (gml("", (0, 1, 2)), {"value": "cost"}, "'cost' is not among.*'value'"),
        (gml("", (0, 1, '"far"')), {}, "not a number"),
    ],
)
def test_refusals(write, text, options, message):
    with pytest.raises(cc.InputError, match=message):
        cc.read(write(text), **options)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(cc.InputError, match=r"pip install '.\[networks\]'"):
        cc.read(INPUTS / "graph.gml")
