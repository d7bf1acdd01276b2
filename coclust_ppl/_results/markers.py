"""What sets each cluster apart from the rest of its axis."""

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float

from coclust_ppl._data.columns import Moments
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.levels import Shown
from coclust_ppl.inference.common.posterior import Posterior
from coclust_ppl.inference.structures.base import AXES


def markers(data: Dataset, posterior: Posterior, shown: Shown, side: int, n: int) -> pd.DataFrame:
    """For each cluster, the ``n`` items of the other axis with the largest two-sample z-scores."""
    matrix, structure = data.held("markers"), shown.structure
    members = structure.members(shown.clustering, side).astype(float)
    own, other = (matrix._rows, matrix._cols)[:: 1 - 2 * side]
    shape, stored = data.shape[:: 1 - 2 * side], ~np.isnan(matrix._values)
    text = np.isin(matrix._cols, list(data.schema.texts))

    def sums(x: np.ndarray, at: np.ndarray) -> Float[np.ndarray, "2 clusters other"]:
        """Within each cluster, and outside it."""
        table = scipy.sparse.csr_array((x[at] * 1.0, (own[at], other[at])), shape)
        inside = members @ table
        return np.array([inside, table.sum(0) - inside])

    # A row's numbers and text are no one quantity, so beside numbers the columns' text is left out.
    used = stored & ~(text & bool(side) & (data.schema.categories is None))
    counts = sums(used, used)
    if matrix.absent == "zero":
        sizes = members.sum(1, keepdims=True)
        counts = np.array([sizes, shape[0] - sizes]) - sums(~stored, ~stored)

    def means(x: np.ndarray, at: np.ndarray) -> Float[np.ndarray, "2 clusters other"]:
        return sums(x, at) / np.maximum(counts, 1)

    def z_scores(x: np.ndarray, at: np.ndarray) -> Float[np.ndarray, "clusters other"]:
        first, shares = means(x, at), counts / np.maximum(counts.sum(0), 1)
        squares = (shares * means(x * x, at)).sum(0)
        variance = np.maximum(squares - (shares * first).sum(0) ** 2, 1e-12 * squares + 1e-300)
        return (first[0] - first[1]) * np.sqrt(counts[0] * shares[1] / variance)

    numbers, compared = used & ~text, _compared(data, posterior, side)
    scores, plain = z_scores(compared, numbers), means(matrix._values, numbers)
    if side and data.schema.coding is not None:
        plain = means(compared, numbers)
    elif data.family.effects == "scale":
        plain = means(np.expm1(compared), numbers)
    levels = np.full(scores.shape, None, object)
    for code in range(max(map(len, data.schema.texts.values())) if (used & text).any() else 0):
        flags = matrix._values == code
        found = z_scores(flags, at := used & text & flags)
        better = found > np.abs(scores)
        scores, plain = np.where(better, found, scores), np.where(better, means(flags, at), plain)
        for k, j in zip(*np.nonzero(better), strict=True):
            levels[k, j] = data.schema.texts[0 if side else j][code]

    best = np.argsort(-np.abs(scores), 1, kind="stable")[:, :n]
    at = np.repeat(np.arange(len(best)), best.shape[1]), best.ravel()
    table = {structure.unit: at[0], AXES[1 - side]: data.schema.names[1 - side][at[1]]}
    table |= {"level": levels[at]} if data.schema.texts else {}
    table |= {"inside": plain[0][at], "outside": plain[1][at], "z": scores[at]}
    return pd.DataFrame(table)[counts[0][at] > 0].reset_index(drop=True)


def _compared(data: Dataset, posterior: Posterior, side: int) -> Float[np.ndarray, " stored"]:
    """The values on a scale where differences count alike. Zeros that are absent stay zero."""
    matrix = data.held("markers")
    values = np.nan_to_num(matrix._values)
    if data.family._kind == "count":
        at = (matrix._rows, matrix._cols)[side]
        depth = posterior.effects.means[side][at] if data.family.effects == "scale" else 1
        return np.log1p(np.abs(values) / depth)
    if matrix.absent == "zero":
        return values
    if data.schema.coding is None:
        return values - values.mean()
    return Moments.of(matrix).standardising().encode(values, matrix._cols)
