"""How often held-out 90% intervals cover, and how wide they are."""

import warnings

import numpy as np
import subsets
from harness import show, timed
from scipy.special import expit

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


def weak(rng):
    """Here and below: the cells' means, and the values."""
    means = np.array([[0, 1.5], [0.6, 0.9]])[np.ix_(np.arange(40) % 2, np.arange(20) % 2)]
    return means, rng.normal(means)


def grid(rng, shape=(200, 80), n_clusters=(6, 5), spread=0.35):
    labels = (rng.integers(k, size=n) for k, n in zip(n_clusters, shape, strict=True))
    return (means := rng.normal(0, spread, n_clusters)[np.ix_(*labels)]), rng.normal(means)


def larger(rng):
    return grid(rng, (600, 200), (8, 6), 0.2)


def units(rng):
    centres, scales = rng.normal(0, 20, 80), rng.lognormal(0, 1, 80)
    return tuple(centres + scales * x for x in grid(rng))


def binary(rng):
    return (means := expit(2 * grid(rng)[0])), rng.binomial(1, means)


def counts(rng):
    return (means := 4 * np.exp(grid(rng)[0] / 2)), rng.poisson(means)


def documents(rng):
    """Overdispersed counts, with a factor for each row and column."""
    means = np.exp(2 * grid(rng)[0]) * np.outer(*(rng.lognormal(0, 0.7, n) for n in (200, 80)))
    return means, rng.poisson(rng.gamma(3, means / 3))


def ratings(rng):
    return 4 * (chances := expit(grid(rng)[0])), rng.binomial(4, chances)


def overlaps(rng):
    """BOSC's own kind of blocks."""
    rows, cols = (rng.random((3, n)) < 0.3 for n in (60, 30))
    count = np.maximum(rows.T @ cols.astype(float), 1)
    means = (rows.T * rng.normal(0, 1.5, 3)) @ cols / count
    return means, rng.normal(means, count**-0.5)


def coverage(model, process, replicates):
    """Of the means of a thousand random cells. With no model, by ``cocluster``."""
    covered, seconds = [], []
    for rng in map(np.random.default_rng, range(100, 100 + replicates)):
        means, x = process(rng)
        fit = model.fit(x, progress=False) if model else cc.cocluster(x)
        cells = tuple(rng.integers(n, size=1000) for n in x.shape)
        ends, took = timed(fit.mean_interval, *cells)
        covered.append(np.mean((ends["lower"] <= means[cells]) & (means[cells] <= ends["upper"])))
        seconds.append(took)
    row = {"model": repr(model or "cocluster"), "data": process.__name__, "tables": replicates}
    row |= {"coverage": np.mean(covered), "its error": np.std(covered) / np.sqrt(replicates)}
    return row | {"median seconds": np.median(seconds)}


def defaults():
    models = [None, cc.BCC(2, 2), cc.RBC(2, 2), cc.LBM(2, 2), cc.ProfileCC(), cc.DPCC()]
    models += [cc.DPCCE(), cc.MPCC(), cc.BOSC(), cc.AdditiveCC()]
    rows = [coverage(x, weak, 20) for x in models] + [coverage(cc.MPCCE(), weak, 10)]
    show("90% intervals of the cells' means", [*rows, coverage(cc.BOSC(), overlaps, 20)])


def faint():
    """Blocks of which the search finds only some."""
    kinds = grid, larger, units, binary, counts, documents, ratings
    rows = [coverage(None, process, 10) for process in kinds]
    show("Faint blocks", rows + [coverage(x, grid, 10) for x in (cc.BCC(6, 5), cc.RBC(6, 5))])


def main():
    defaults()
    faint()
    gaussian((cc.DPCC(), cc.MPCC(), cc.BCC(4, 5)))
    jester()
