"""Every model's memory: on a nearly empty matrix, at a million entries, and over many fits."""

import gc
import warnings

import numpy as np
import psutil
import scipy.sparse
import subsets
from baselines import mse, shrunken_biases
from harness import fresh, peak_gigabytes, show, timed
from matplotlib.figure import Figure

import coclust_ppl as cc

warnings.simplefilter("ignore", UserWarning)

MODELS = [cc.BCC(4, 5), cc.RBC(4, 5), cc.BOSC(), cc.DPCC(), cc.MPCC(), cc.DPCCE(), cc.MPCCE()]
MODELS += [cc.AdditiveCC()]


def brief_fit(model, data, steps, seed=0):
    """Two chains, with a warm-up as short as the run. Ensembles get random bases."""
    options = {"steps": steps} | ({} if model.methods[0] == "cavi" else {"warmup": steps})
    if isinstance(model, cc.BOSC):
        options = {"steps": 1}
    if isinstance(model, cc.DPCCE | cc.MPCCE):
        rng = np.random.default_rng(seed)
        options["bases"] = [[rng.permutation(n) % 4 for n in data.shape] for _ in range(3)]
    return model.fit(data, seed=seed, chains=2, progress=False, **options)


def nearly_empty(model):
    rng = np.random.default_rng(0)
    cells = rng.normal(size=10_000), rng.integers(50_000, size=(2, 10_000))
    data = cc.Matrix.from_sparse(scipy.sparse.coo_array(cells, (50_000, 50_000)), "missing")
    fit, seconds = timed(brief_fit, model, data, 16)
    row = {"model": repr(model), "seconds": seconds, "peak GB": peak_gigabytes()}
    return row | {"RMSE": fit.score(data)["rmse"]}


def sparse():
    show("50,000 x 50,000 with 10,000 entries", [fresh(nearly_empty, m) for m in MODELS])


def plotted(fit, name):
    figure = Figure(figsize=(8, 6), layout="constrained")
    getattr(fit.plot, name)(ax=figure.subplots())
    figure.draw_without_rendering()


def large(model):
    train, test = subsets.movielens("1m").split(0.01)
    fit, seconds = timed(brief_fit, model, train, 16)
    row = {"model": repr(model), "seconds": seconds, "peak GB": peak_gigabytes()}
    plots = {name: timed(plotted, fit, name)[1] for name in dir(fit.plot) if name[0] != "_"}
    slowest = max(plots, key=plots.get)
    row |= {"RMSE": fit.score(test)["rmse"], "plot.matrix, s": plots["matrix"]}
    return row | {"slowest plot, s": f"{slowest} {plots[slowest]:.1f}"}


def million():
    train, test = (part.to_frame() for part in subsets.movielens("1m").split(0.01))
    baseline = {"model": "shrunken biases", "RMSE": mse(shrunken_biases(train, test), test) ** 0.5}
    show("MovieLens-1M", [*(fresh(large, m) for m in MODELS), baseline])


def looped(model):
    sizes = []
    for seed in range(31):
        fit = brief_fit(model, cc.datasets.planted_blocks(shape=(40, 30), seed=seed), 8, seed)
        gc.collect()
        sizes.append([psutil.Process().memory_info().rss / 1e6, fit._history.compile_seconds])
    row = {"model": repr(model), "MB after 2": sizes[1][0], "after 16": sizes[15][0]}
    return row | {"after 31": sizes[-1][0], "later compiling, s": np.sum(sizes[1:], 0)[1]}


def loop():
    show("Thirty more fits", [fresh(looped, m) for m in MODELS])


def main():
    for part in (sparse, million, loop):
        part()
