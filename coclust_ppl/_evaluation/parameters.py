"""Two methods' posteriors, site by site."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Float

from coclust_ppl._run.mixing import LEAST_DRAWS, MOST_PER_SITE, Series, comparable, mcse
from coclust_ppl._run.samples import Samples, by_chain

COLUMNS = ["method", "element", "mean", "reference", "difference", "mc_error", "sd_ratio", "z"]
# The axes whose numbering is arbitrary.
ARBITRARY = "row_cluster", "col_cluster", "row_cluster_2", "col_cluster_2", "block", "layer"
# The chance that two exact samplers are said to differ in some site.
FALSE_ALARMS = 0.002
# Monte Carlo errors are themselves estimates, with about this many degrees of freedom.
FREEDOM = 30


def by_site(method: str, ours: Samples, theirs: Samples) -> pd.DataFrame:
    """A line for each continuous site, about the element in which the two differ most."""
    lines, n_tests = {}, 0
    ours_by_name, theirs_by_name = _label_free(ours), _label_free(theirs)
    for name, x in ours_by_name.items():
        if (y := theirs_by_name.get(name)) is None or x.shape[2:] != y.shape[2:]:
            continue
        at = np.flatnonzero((np.ptp(x, (0, 1)) > 0) | (np.ptp(y, (0, 1)) > 0))
        if not len(at) or min(x.shape[1], y.shape[1]) < LEAST_DRAWS:
            continue
        at = at[np.linspace(0, len(at) - 1, min(len(at), MOST_PER_SITE)).astype(int)]
        scores = _z_scores(x[..., at], y[..., at])
        worst, n_tests = (
            np.unravel_index(np.abs(scores).argmax(), scores.shape),
            n_tests + scores.size,
        )
        a, b = (each[..., at[[worst[1]]]] for each in (x, y))
        error, ratio = np.hypot(mcse(a), mcse(b))[0], a.std() / (b.std() or np.nan)
        figures = a.mean(), b.mean(), a.mean() - b.mean(), error, ratio, scores[worst]
        lines[name] = method, at[worst[1]], *figures
    table = pd.DataFrame.from_dict(lines, "index", columns=COLUMNS).rename_axis("site")
    most = scipy.stats.t.isf(FALSE_ALARMS / 2 / max(n_tests, 1), FREEDOM)
    return table.assign(agrees=table["z"].abs() <= most)


def _label_free(samples: Samples) -> dict[str, Series]:
    """The sites that are monitored. Their values for all clusters are pooled and sorted."""
    draws, found = samples.draws, {}
    structure = draws.structure
    for name in structure.monitored(draws.values):
        x: Any = draws.values.get(name)
        if x is None or x.dtype.kind != "f" or not np.isfinite(x).all():
            continue
        axes = [i for i, dim in enumerate(structure.dims[name], 1) if dim in ARBITRARY]
        x = np.moveaxis(x, axes, range(-len(axes), 0))
        x = np.sort(x.reshape(*x.shape[: x.ndim - len(axes)], -1))
        found[name] = comparable(by_chain(x, samples.chains))
    return found


def _z_scores(ours: Series, theirs: Series) -> Float[np.ndarray, "2 elements"]:
    """Of the differences in location and in spread. They go by ranks, which tame long tails."""
    flat = [x.reshape(-1, x.shape[2]) for x in (ours, theirs)]
    ranks = scipy.stats.rankdata(np.vstack(flat), axis=0)
    centred = ranks / (len(ranks) + 1) - 0.5
    scores = []
    for each in (centred, np.abs(centred)):
        a, b = each[: len(flat[0])].reshape(ours.shape), each[len(flat[0]) :].reshape(theirs.shape)
        error = np.maximum(np.hypot(mcse(a), mcse(b)), 1e-12)
        scores.append((a.mean((0, 1)) - b.mean((0, 1))) / error)
    return np.array(scores)
