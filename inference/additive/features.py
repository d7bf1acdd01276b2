"""Features of where each row's and each column's entries are. They never see the values."""

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, Int

from coclust_ppl.inference.search.embedding import damped_scale, leading_vectors

POWER_STEPS = 4


def pattern_features(
    rows: Int[np.ndarray, " entries"],
    cols: Int[np.ndarray, " entries"],
    shape: tuple[int, int],
    n_features: int,
) -> list[Float[np.ndarray, "size features"]]:
    """A row's or column's log count, and its coordinates in the pattern's leading singular vectors.

    The columns are uncorrelated, with variance 1 over the items that have entries; or all zero,
    where the pattern has too little variety. Their mean over the entries is 0, so that an item
    with none is taken to be like those that entries are usually of.
    """
    counts = [np.bincount(at, minlength=n) for at, n in zip((rows, cols), shape, strict=True)]
    scales = [damped_scale(n).ravel() for n in counts]
    pattern = scipy.sparse.csr_array((scales[0][rows] * scales[1][cols], (rows, cols)), shape)
    first = np.random.default_rng(0).normal(size=(shape[1], n_features + 8))
    left, strength, right = leading_vectors(pattern.dot, pattern.T.dot, first, POWER_STEPS)
    # The first vector only repeats the counts.
    kept = np.flatnonzero(strength > 1e-8 * strength[0])[1:n_features]
    return [
        _whitened(np.column_stack([np.log1p(n), vectors[:, kept] * s[:, None]]), n, n_features)
        for vectors, n, s in zip((left, right), counts, scales, strict=True)
    ]


def _whitened(x: np.ndarray, counts: np.ndarray, width: int) -> Float[np.ndarray, "size width"]:
    seen = counts > 0
    x = x[seen] / np.maximum(np.abs(x[seen]).max(0), 1e-300)
    basis = scipy.linalg.orth(np.column_stack([np.ones(len(x)), x]), 1e-8)
    directions, sizes, _ = np.linalg.svd(basis - basis.mean(0), full_matrices=False)
    found = directions[:, sizes > 0.5][:, :width]
    features = np.zeros((len(seen), width))
    features[seen, : found.shape[1]] = (found - np.average(found, 0, counts[seen])) * np.sqrt(
        len(x)
    )
    return features
