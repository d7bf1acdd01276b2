"""Where rows, columns and blocks go in a picture of the matrix."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.spatial.distance import pdist

from coclust_ppl.inference.clustering import Clustering, Overlaps
from coclust_ppl.inference.seriation import seriate

MOST_PATTERNS = 4000


def order(found: Clustering, axis: int) -> Int[np.ndarray, " size"]:
    """Grid clusters go by their mean, and their members by how firmly they belong."""
    if isinstance(found, Overlaps):
        return _by_pattern(found.members(axis).T)
    shares, other = found.memberships[axis], found.memberships[1 - axis]
    # A user's own model may have no block means; its clusters then keep their order.
    means = found.block_params.get("mean")
    rank = np.arange(shares.shape[1])
    if means is not None and len(found.axes) == 2:
        rank = np.argsort(np.argsort((means.T if axis else means) @ other.mean(0), kind="stable"))
    return np.lexsort((-shares.max(1), rank[shares.argmax(1)]))


def rectangles(
    rows: Bool[np.ndarray, " rows"], cols: Bool[np.ndarray, " cols"]
) -> list[list[tuple[int, int]]]:
    """The corners of each unbroken piece of a block, as (x, y)."""
    down, across = (
        np.flatnonzero(np.diff(members, prepend=False, append=False)).reshape(-1, 2)
        for members in (rows, cols)
    )
    return [[(x0, y0), (x1, y0), (x1, y1), (x0, y1)] for y0, y1 in down for x0, x1 in across]


def _by_pattern(bits: Bool[np.ndarray, "size blocks"]) -> Int[np.ndarray, " size"]:
    """Blocks break into few pieces, the first blocks into fewest. Members of none come last."""
    if not bits.any():
        return np.arange(len(bits))
    patterns, which = np.unique(bits, axis=0, return_inverse=True)
    rank = np.arange(len(patterns))
    if len(patterns) <= MOST_PATTERNS:
        weighted = patterns * 0.8 ** np.arange(bits.shape[1])
        rank = np.argsort(seriate(pdist(weighted, "cityblock")))
    return np.lexsort((rank[which], ~bits.any(1)))
