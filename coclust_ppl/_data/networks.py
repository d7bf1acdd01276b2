"""A network as a square matrix, with the same nodes in the same order on both axes."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from coclust_ppl._data.convert import show_some
from coclust_ppl._data.matrix import Matrix, merged
from coclust_ppl._data.parts import as_matrix
from coclust_ppl.models.errors import InputError


def is_graph(data: Any) -> bool:
    """Whether it is NetworkX's."""
    return (networkx := sys.modules.get("networkx")) is not None and isinstance(
        data, networkx.Graph
    )


def as_linked(data: Any) -> Matrix:
    """``as_matrix``, where a graph's or a sparse matrix's absent cells are zeros."""
    if is_graph(data):
        if not len(data):
            raise InputError("The graph has no nodes.")
        names = pd.Index(list(data), tupleize_cols=False)
        links = sys.modules["networkx"].to_scipy_sparse_array(data, dtype=float)
        return Matrix.from_sparse(links, "zero", row_names=names, col_names=names)
    return Matrix.from_sparse(data, "zero") if scipy.sparse.issparse(data) else as_matrix(data)


def looks_like_network(matrix: Matrix) -> bool:
    """Whether both axes have the same names; or if those are only numbers, it is symmetric."""
    rows, cols = matrix.row_names, matrix.col_names
    if len(rows) != len(cols) or len(rows) < 3 or matrix._is_mixed or not rows.isin(cols).all():
        return False
    return not rows.equals(pd.RangeIndex(len(rows))) or matrix._is_symmetric


def as_network(matrix: Matrix, directed: bool | None) -> Matrix:
    """If it is not ``directed``, a link that is given one way holds both ways."""
    rows, cols = matrix.row_names, matrix.col_names
    numbered = all(x.equals(pd.RangeIndex(len(x))) for x in (rows, cols))
    if matrix._is_mixed or not rows.isin(cols).any() or (numbered and len(rows) != len(cols)):
        raise InputError(
            f"A network has the same nodes as rows and as columns, but the {len(rows):,} rows are "
            f"{show_some(rows)} and the {len(cols):,} columns {show_some(cols)}. For two kinds "
            "of node, use DPCC or LBM."
        )
    if not rows.equals(cols):
        nodes = rows.append(cols[~cols.isin(rows)])
        at = nodes.get_indexer(cols)[matrix._cols]
        listed = replace(matrix, _cols=at, row_names=nodes, col_names=nodes, _columns=None)
        matrix = _sorted(listed, matrix._rows, at, matrix._values)
    if directed is not False or matrix._is_symmetric:
        return matrix
    at = np.append(matrix._rows, matrix._cols), np.append(matrix._cols, matrix._rows)
    both = pd.Series(np.tile(matrix._values, 2)).groupby(list(at))
    if (clash := both.min() < both.max()).any():
        where = matrix._where(*clash.idxmax())
        raise InputError(f"directed=False, but the link at {where} differs from its reverse.")
    values = both.max()
    rows, cols = (values.index.get_level_values(i).to_numpy() for i in (0, 1))
    return _sorted(matrix, rows, cols, values.to_numpy())


def _sorted(like: Matrix, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> Matrix:
    listed = Matrix(rows, cols, values, like.row_names, like.col_names, like.categories)
    return merged(listed, "error", like.absent)
