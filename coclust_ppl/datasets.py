"""The papers' simulations."""

import numpy as np

from coclust_ppl._simulation import Simulation
from coclust_ppl.models.errors import InputError, check_choice, check_count, check_seed

__all__ = ["planted_blocks"]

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
