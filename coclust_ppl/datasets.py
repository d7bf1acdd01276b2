"""The papers' simulations, and their rating data."""

import numpy as np

from coclust_ppl._published import jester, movielens
from coclust_ppl._simulation import Simulation, check_shape
from coclust_ppl.models.errors import (
    InputError,
    check_choice,
    check_count,
    check_finite,
    check_positive,
    check_seed,
)

__all__ = ["jester", "movielens", "planted_blocks", "planted_mondrian", "planted_overlaps"]

_MEANS = {"gaussian": (-2.0, 2.0), "poisson": (0.5, 9.0), "bernoulli": (0.03, 0.97)}


def planted_blocks(
    family: str = "gaussian",
    shape: tuple[int, int] = (80, 100),
    n_clusters: tuple[int, int] = (4, 5),
    seed: int = 0,
) -> Simulation:
    """A shuffled grid of equal blocks, as in Shan and Banerjee (2008), section 5.1.

    The block means are evenly spaced and shuffled: from -2 to 2 with unit noise for
    ``"gaussian"``, 0.5 to 9 for ``"poisson"``, and 0.03 to 0.97 for ``"bernoulli"``. The result's
    ``truth`` has ``row_labels``, ``col_labels`` and ``block_means``.
    """
    low, high = _MEANS[check_choice("family", family, _MEANS)]
    if np.shape(shape) != (2,) or np.shape(n_clusters) != (2,):
        raise InputError("shape and n_clusters must each be a pair: (rows, columns).")
    rng = np.random.default_rng(check_seed(seed))
    rows, cols = (
        rng.permutation(np.arange(check_count("shape", size)) % check_count("n_clusters", k))
        for size, k in zip(shape, n_clusters, strict=True)
    )
    means = rng.permutation(np.linspace(low, high, np.prod(n_clusters))).reshape(n_clusters)
    draw = {
        "gaussian": rng.normal,
        "poisson": rng.poisson,
        "bernoulli": lambda p: rng.binomial(1, p),
    }
    values = draw[family](means[np.ix_(rows, cols)])  # type: ignore[operator]
    return Simulation._of(values, {"row_labels": rows, "col_labels": cols, "block_means": means})


def planted_overlaps(
    n_blocks: int = 4,
    shape: tuple[int, int] = (200, 100),
    seed: int = 0,
    *,
    strength: float = 1.0,
    sd: float = 0.5,
    missing: float = 0.2,
) -> Simulation:
    """Overlapping Gaussian blocks on standard normal noise, after Fu and Banerjee (2009).

    A block takes a random 10% to 22.5% of the rows and 12% to 24% of the columns. Its mean has
    either sign and a size of 1.5 to 4 times ``strength``, and its deviation is ``sd``. Where blocks
    overlap, their densities multiply. The result's ``truth`` has ``rows`` and ``cols``, laid out as
    ``fit.biclusters``, and ``block_means``.
    """
    n_blocks, rng = (
        check_count("n_blocks", n_blocks, least=0),
        np.random.default_rng(check_seed(seed)),
    )
    if np.shape(shape) != (2,):
        raise InputError("shape must be a pair: (rows, columns).")
    if not 0 <= check_finite("missing", missing) < 1:
        raise InputError(f"missing must be a share from 0 to below 1; got {missing}.")

    def members(size: int, low: float, high: float) -> np.ndarray:
        counts = rng.integers(round(low * size), round(high * size) + 1, (n_blocks, 1))
        return rng.random((n_blocks, size)).argsort(1) < np.maximum(counts, 1)

    rows = members(check_count("shape", shape[0]), 0.1, 0.225)
    cols = members(check_count("shape", shape[1]), 0.12, 0.24)
    means = rng.choice([-1, 1], n_blocks) * rng.uniform(1.5, 4, n_blocks)
    means *= check_finite("strength", strength)
    count, total = rows.T @ cols.astype(float), (rows.T * means) @ cols
    spread = np.where(count > 0, check_positive("sd", sd) / np.sqrt(np.maximum(count, 1)), 1)
    values = rng.normal(total / np.maximum(count, 1), spread)
    values[rng.random(values.shape) < missing] = np.nan
    return Simulation._of(values, {"rows": rows, "cols": cols, "block_means": means})


def planted_mondrian(
    n_blocks: int = 10, shape: tuple[int, int] = (250, 250), seed: int = 0
) -> Simulation:
    """The noise-free simulation of Wang, Laskey, Domeniconi and Jordan (2011), section 6.1.

    A Mondrian process cuts the unit square until ``n_blocks`` blocks hold cells, whose rows and
    columns lie at uniform positions. A cell's value is its block's number, so fit it with
    ``family="categorical"``. The result's ``truth`` has ``rows`` and ``cols``, laid out as
    ``fit.biclusters``.
    """
    shape, rng = check_shape(shape, 50), np.random.default_rng(check_seed(seed))
    if check_count("n_blocks", n_blocks) > shape[0] * shape[1]:
        raise InputError(f"n_blocks={n_blocks} is more blocks than there are cells.")
    positions = [rng.random(size) for size in shape]
    # Cuts beyond a block's outermost members separate nothing, so a block is just its members.
    blocks = [[np.ones(size, bool) for size in shape]]
    while len(blocks) < n_blocks:
        spans = np.array([[np.ptp(positions[a][block[a]]) for a in (0, 1)] for block in blocks])
        k, axis = divmod(rng.choice(spans.size, p=spans.ravel() / spans.sum()), 2)
        members = blocks[k][axis]
        below = positions[axis] <= positions[axis][members].min() + rng.random() * spans[k, axis]
        blocks.append(list(blocks[k]))
        blocks[k][axis], blocks[-1][axis] = members & below, members & ~below
    rows, cols = (np.array([block[axis] for block in blocks]) for axis in (0, 1))
    return Simulation._of((rows.T * np.arange(n_blocks)) @ cols, {"rows": rows, "cols": cols})
