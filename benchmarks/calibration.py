"""How often held-out 90% intervals cover, and how wide they are."""

import functools
import warnings

import numpy as np
import subsets
from harness import show

import coclust_ppl as cc

for category in (cc.ConvergenceWarning, cc.CollapseWarning):
    warnings.simplefilter("ignore", category)


def intervals(fit, test):
    cells = test.to_frame()
    ends = fit.predict_interval(cells["row"], cells["col"])
    lower, upper, values = ends["lower"].to_numpy(), ends["upper"].to_numpy(), cells["value"]
    return {"coverage": values.between(lower, upper).mean(), "width": np.mean(upper - lower)}


def separated(gap, seed=0, shape=(80, 100), n_clusters=(4, 5)):
    """Blocks with unit noise whose means are ``gap`` apart, and their row and column labels."""
    rng = np.random.default_rng(seed)
    rows, cols = (rng.permutation(n) % k for n, k in zip(shape, n_clusters, strict=True))
    means = gap * rng.permutation(np.prod(n_clusters)).reshape(n_clusters)
    return cc.Matrix.from_dense(rng.normal(means[np.ix_(rows, cols)])), rows, cols


def gaussian(models=(cc.DPCC(),), gaps=(1, 3, 10, 30, 100, 300, 1000)):  # noqa: B008
    """The true intervals are 3.29 wide."""
    table = []
    for model in models:
        for seed, gap in enumerate(gaps):
            data, rows, cols = separated(gap, seed)
            train, test = data.folds(4)[0]
            fit = model.fit(train, progress=False)
            found = {
                "row accuracy": cc.metrics.cluster_accuracy(rows, fit.row_labels),
                "column accuracy": cc.metrics.cluster_accuracy(cols, fit.col_labels),
            }
            case = {"model": type(model).__name__, "deviations apart": gap}
            table.append(case | intervals(fit, test) | found)
    show("Gaussian blocks", table)


def jester(folds=(1, 2)):
    """The first of the ten folds was used in development."""
    table, splits = [], subsets.jester_1000().folds(10)
    for fold in folds:
        train, test = splits[fold]
        fit = cc.RBC(15, 20).fit(train, progress=False)
        table.append({"fold": fold, **intervals(fit, test), **fit.score(test)})
    show("RBC on Jester-1000", table)


def defaults(replicates=20, only=None, strength=1):
    """Of each cell's mean, by a default fit of 40 x 20 with hard blocks and unit noise."""
    means = np.array([[0, 1.5], [0.6, 0.9]])[np.ix_(np.arange(40) % 2, np.arange(20) % 2)]
    means *= strength
    cells, table = np.indices(means.shape).reshape(2, -1), []
    models = [cc.BCC(2, 2), cc.RBC(2, 2), cc.LBM(2, 2), cc.ProfileCC(), cc.DPCC(), cc.DPCCE()]
    models += [cc.MPCC(), cc.MPCCE(), cc.BOSC(), cc.AdditiveCC()]
    fittings = {repr(x): functools.partial(x.fit, progress=False) for x in models}
    for name, fitting in ({"cocluster": cc.cocluster} | fittings).items():
        if only and name not in only:
            continue
        covered = []
        for rng in map(np.random.default_rng, range(100, 100 + replicates)):
            ends = fitting(rng.normal(means)).mean_interval(*cells)
            covered.append(
                np.mean((ends["lower"] <= means.ravel()) & (means.ravel() <= ends["upper"]))
            )
        error = np.std(covered) / np.sqrt(replicates)
        table.append({"model": name, "coverage": np.mean(covered), "its standard error": error})
    show("90% intervals of the cells' means", table)


def stronger():
    """For the models that have too little power on those blocks."""
    defaults(10, ["ProfileCC()", "BOSC()"], strength=2)


def main():
    defaults()
    stronger()
    gaussian((cc.DPCC(), cc.MPCC(), cc.BCC(4, 5)))
    jester()
