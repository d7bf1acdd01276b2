"""From base co-clusterings as users hold them to what an ensemble observes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy.special import entr

from coclust_ppl._data.convert import locate, show
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.levels import Shown
from coclust_ppl._storage.format2 import fingerprint
from coclust_ppl.inference.common.posterior import Posterior
from coclust_ppl.inference.dpcc.ensemble import flags_of
from coclust_ppl.models._ensembles import Base, Bases
from coclust_ppl.models.errors import InputError

MOST_LABELS = 1000
# However well Mondrian bases agree, they are taken to disagree by at least this share.
LEAST_DISAGREEMENT = 0.1
USUAL_LABELS = 15
# A base counts for at least this many labels, or on a small matrix the prior would outweigh it.
LEAST_COUNT = 100


def from_user(bases: Any, dataset: Dataset) -> list[Base]:
    """Check fits, pairs of labels, or fitted scikit-learn biclusterers."""
    if not isinstance(bases, Sequence) or isinstance(bases, str) or len(bases) < 2:
        raise InputError(
            "bases must be a list of at least two fits or (row_labels, col_labels) pairs."
        )
    return [_base(base, dataset, f"bases[{m}]") for m, base in enumerate(bases)]


def from_posterior(
    posterior: Posterior | Shown, at: Sequence[Any] = (slice(None), slice(None))
) -> Base:
    """The base with this posterior's labels, at these positions."""
    structure, found = posterior.structure, posterior.clustering
    labels = [structure.labels(found, axis)[at[axis]] for axis in (0, 1)]
    return _numbered(labels, structure.block_table(found))


def weighted(each: list[Base], shape: tuple[int, int], weight: float | None) -> Bases:
    """By default, so that a row's or column's label counts about a half in each block it crosses.

    A Mondrian base's labels count for more as the bases agree, since errors are what repeat.
    They also count for more if they are many, since the prior's count grows with their number.
    """
    bases = Bases(tuple(each), np.full(3, weight or 1.0), shape)  # type: ignore[arg-type]
    if weight is not None:
        return bases
    views = [view for view in bases.views(blocks=True) if view.by == 2]
    flags = [[flags_of(view, axis) for axis in (0, 1)] for view in views]
    unexplained = total = 0.0
    for a, b in itertools.permutations(flags, 2):
        joint = (a[0].T @ b[0]) * (a[1].T @ b[1]) / math.prod(shape)
        unexplained += entr(joint).sum() - entr(joint.sum(0)).sum()
        total += entr(joint.sum(1)).sum()
    disagreement = max(unexplained / total, LEAST_DISAGREEMENT) if total else 1.0
    crossed = np.maximum(np.median([base.n_labels for base in each], 0) / 2, 1)
    fineness = max([1, *(view.n_labels / USUAL_LABELS for view in views)])
    cells = (
        shape[1] / crossed[1],
        shape[0] / crossed[0],
        max(disagreement * math.sqrt(math.prod(shape)) / fineness, 1),
    )
    weights = np.maximum(1 / np.array(cells), LEAST_COUNT / math.prod(shape))
    return Bases(bases.each, np.minimum(weights, 1), shape)


def are_equal(one: Bases, other: Bases) -> bool:
    return fingerprint(jax.tree.leaves(one)) == fingerprint(jax.tree.leaves(other))


def _base(base: Any, dataset: Dataset, name: str) -> Base:
    sides = (dataset.schema.row_names, "row"), (dataset.schema.col_names, "column")
    if isinstance(base, Fit):
        if base._posterior.structure.overlapping:
            raise InputError(f"{name} has overlapping blocks, and a base must be a partition.")
        at = [
            _find(own, *side, name)
            for own, side in zip(base._data.schema.names, sides, strict=True)
        ]
        return from_posterior(base._shown, at)
    if hasattr(base, "row_labels_") and hasattr(base, "column_labels_"):
        base = base.row_labels_, base.column_labels_
    if not isinstance(base, Sequence | np.ndarray) or len(base) != 2 or np.ndim(base[0]) != 1:
        raise InputError(f"{name} must be a fit, or a pair (row_labels, col_labels).")
    return _numbered([_labels(x, *side, name) for x, side in zip(base, sides, strict=True)], None)


def _labels(labels: Any, names: pd.Index, axis: str, name: str) -> Int[np.ndarray, " size"]:
    if isinstance(labels, pd.Series):
        labels = labels.iloc[_find(labels.index, names, axis, name)]
    if np.shape(labels) != (len(names),):
        raise InputError(
            f"{name} has {axis} labels of shape {np.shape(labels)}, and the data have "
            f"{len(names):,} {axis}s. Give one label each, in their order or as a Series by name."
        )
    codes, distinct = pd.Series(labels).factorize()
    if (codes < 0).any():
        lacking = show(names[codes.argmin()])
        raise InputError(f"{name} has no label for {axis} {lacking}. Give it one.")
    if len(distinct) > MOST_LABELS:
        raise InputError(
            f"{name} has {len(distinct):,} {axis} clusters; the most is {MOST_LABELS}."
        )
    return codes


def _find(own: pd.Index, names: pd.Index, axis: str, name: str) -> Int[np.ndarray, " size"]:
    if own.has_duplicates:
        repeated = show(own[own.duplicated()][0])
        raise InputError(f"{name} labels {axis} {repeated} more than once. Keep one label.")
    at = locate(own, names, axis)
    if (at < 0).any():
        raise InputError(
            f"{name} has no label for {axis} {show(names[at.argmin()])}. Fit it to the "
            "same rows and columns, or pass arrays to match by position."
        )
    return at


def _numbered(labels: list[np.ndarray], blocks: np.ndarray | None) -> Base:
    """Without the labels that nothing has."""
    (row_ids, rows), (col_ids, cols) = (np.unique(x, return_inverse=True) for x in labels)
    block_ids: Any = ()
    if blocks is not None:
        block_ids, blocks = np.unique(blocks[np.ix_(row_ids, col_ids)], return_inverse=True)
    return Base(rows, cols, blocks, (len(row_ids), len(col_ids), len(block_ids)))  # type: ignore[arg-type]
