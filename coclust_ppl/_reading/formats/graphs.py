"""GML, GraphML and Pajek, through NetworkX. Every node is a row and a column."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from coclust_ppl._data.convert import show_some
from coclust_ppl._data.limits import check_expansion
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._reading.files import parsing, text_of
from coclust_ppl._reading.options import Options
from coclust_ppl._reading.packing import File
from coclust_ppl._reading.sparse import from_links, listed_names
from coclust_ppl.models.errors import InputError

GRAPHML = rb"(?s)(?:\xef\xbb\xbf)?\s*+(?=<).{0,2000}?<graphml[\s>]"

_GML = re.compile(r"(?:\s*+(?:#.*+|(?:Creator|Version|comment)\s.*+))*+\s*+graph\s*+\[")
_PAJEK = re.compile(r"(?i)(?:\s*+(?:%|\*network).*+)*+\s*+\*vertices[ \t]+([0-9]{1,15})([^\n]*)")
_PAJEK_LINK = re.compile(
    r"\s*[0-9]+\s+[0-9]+(\s+[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?(\s.*)?)?\s*"
)


def is_gml(head: str, options: Options) -> object:
    """Whether ``graph [`` follows any comments."""
    return _GML.match(head)


def is_pajek(head: str, options: Options) -> object:
    """Whether ``*Vertices`` follows any comments."""
    return _PAJEK.match(head)


def read_gml(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """Links may repeat, which NetworkX allows only in a graph that says so."""
    text = _GML.sub(r"graph [ multigraph 1 ", text_of(file, options), 1)
    with parsing("networks"):
        import networkx

        graph = networkx.parse_gml(text, label=None)
    return _adjacency([graph], _names(graph), options)


def read_graphml(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """The file's first graph."""
    # NetworkX warns of ports and of attributes without a type, neither of which we use.
    with parsing("networks"), warnings.catch_warnings(action="ignore", category=UserWarning):
        import networkx

        graph = networkx.read_graphml(io.BytesIO(file.data), force_multigraph=True)
    return _adjacency([graph], _names(graph), options)


def read_pajek(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """Each section of links is read by itself: NetworkX gives all the first one's direction."""
    text = text_of(file, options)
    start = _PAJEK.match(text)
    assert start is not None
    n_nodes, body = int(start[1]), re.sub(r"(?m)^\s*%.*", "", text[start.end() :])
    check_expansion(500 * n_nodes, file.on_disk)
    listing, *sections = re.split(r"(?m)^[ \t]*(?=\*)", body)
    for section in sections:
        if not re.match(r"(?i)\*(edges|arcs|matrix)\b", section):
            raise InputError(
                f"NetworkX does not read Pajek's {section.split()[0]} section. Save the network "
                "with *Edges or *Arcs."
            )
        # NetworkX would pass over a link without a target, and a weight that is not a number.
        lines = [] if section[1] in "mM" else section.strip().split("\n")[1:]
        if odd := [line for line in lines if line.strip() and not _PAJEK_LINK.fullmatch(line)]:
            raise InputError(f"{odd[0][:40]!r} is not two vertices and a weight. Correct it.")
    # Labels may be absent, or repeat, so the nodes are read by their numbers.
    numbers = list(map(str, range(1, n_nodes + 1)))
    labels = dict(re.findall(r'(?m)^[ \t]*([0-9]+)[ \t]+("[^"\n]*"|\S+)', listing))
    head = [f"*vertices {n_nodes}", *(f"{number} {number}" for number in numbers)]
    with parsing("networks"):
        import networkx

        parts = [section.strip().split("\n") for section in sections] or [[]]
        graphs = [
            networkx.parse_pajek(
                [*head, *(line.split(None, 1)[0] for line in lines[:1]), *lines[1:]]
            )
            for lines in parts
        ]
    if any(len(graph) != n_nodes for graph in graphs):
        raise InputError(f"A link names a node that is not among the {n_nodes:,} vertices.")
    return _adjacency(graphs, [labels.get(n, n).strip('"') for n in numbers], options)


def _names(graph: Any) -> list[str]:
    """The nodes' labels or names if each has its own, and otherwise their ids."""
    for key in ("label", "name"):
        labels = [label for _, label in graph.nodes(data=key)]
        if None not in labels and len(set(names := list(map(str, labels)))) == len(graph):
            return names
    return list(map(str, graph))


def _adjacency(
    graphs: Sequence[Any], names: list[str], options: Options
) -> tuple[Matrix, list[str]]:
    """The links of graphs that have the same nodes. Those that repeat add up."""
    notes: list[str] = []
    nodes, at = listed_names(names, "node", options, notes), {x: i for i, x in enumerate(graphs[0])}
    links: list[Any] = [
        (*link, not graph.is_directed()) for graph in graphs for link in graph.edges(data=True)
    ]
    found = sorted({key for _, _, about, _ in links for key in about} - {"id"})
    key = options.value or next(
        (key for key in ("weight", "Weight", "value") if key in found), None
    )
    if key is not None and key not in found:
        raise InputError(
            f"value={key!r} is not among the links' attributes: {show_some(found, 8)}."
        )
    notes.append("no weights" if key is None else f"weights from {key!r}")
    if others := [other for other in found if other != key]:
        notes.append(f"ignored the links' {show_some(others)} (see value=)")
    default = graphs[0].graph.get("edge_default", {}).get(key, 1)
    try:
        weights = np.array([about.get(key, default) for _, _, about, _ in links], float)
    except (TypeError, ValueError):
        raise InputError(f"The links' {key!r} is not a number. Pass another value=.") from None
    rows, cols = (np.array([at[link[end]] for link in links], int) for end in (0, 1))
    undirected = np.array([link[3] for link in links], bool) | (options.network == "undirected")
    cells, repeats = (rows, cols, weights), "last" if key is None else "sum"
    return from_links(cells, (nodes, nodes), undirected, options, notes, "zero", repeats), notes
