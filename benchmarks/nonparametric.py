"""DPCC, MPCC and their ensembles: the paper's simulation and table."""

import warnings

import numpy as np
import subsets
from harness import show, timed
from sklearn.metrics import adjusted_rand_score

import coclust_ppl as cc
from coclust_ppl._run.mixing import psrf

# The tables report R-hat and counts themselves.
warnings.simplefilter("ignore", UserWarning)


def simulation():
    rows = []
    for seed, n_blocks in enumerate((6, 8, 10, 12, 14)):
        data, row = cc.datasets.planted_mondrian(n_blocks, seed=seed), {"true blocks": n_blocks}
        for kind in (cc.MPCC, cc.MPCCE):
            fit = kind("categorical").fit(data, seed=seed, progress=False)
            row[f"{kind.__name__} perplexity"] = fit.score(data)["perplexity"]
            row[f"{kind.__name__} blocks"] = len(fit.blocks)
        rows.append(row)
    show("Noise-free Mondrian, 250 x 250, training perplexity", rows)


def scrambled():
    def cells(labels):
        return np.add.outer(1000 * np.asarray(labels[0]), np.asarray(labels[1])).ravel()

    scores = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        truth = [rng.integers(4, size=120), rng.integers(5, size=80)]
        bases = [
            [
                np.where(rng.random(len(z)) < 0.25, rng.integers(z.max() + 1, size=len(z)), z)
                for z in truth
            ]
            for _ in range(5)
        ]
        found = {"best base": max(adjusted_rand_score(cells(truth), cells(b)) for b in bases)}
        noise = rng.normal(size=(120, 80))
        for kind in (cc.DPCCE, cc.MPCCE):
            rows, cols = (
                kind().fit(noise, bases=bases, seed=seed, steps=128, progress=False).biclusters
            )
            blocks = (rows.T * np.arange(len(rows))) @ cols
            found[kind.__name__] = adjusted_rand_score(cells(truth), blocks.ravel())
        scores.append(found)
    means = {name: float(np.mean([found[name] for found in scores])) for name in scores[0]}
    show("Adjusted Rand index of the cells' blocks, mean of five seeds", [means])


def described(method, fit, train, test, seconds=""):
    row = {"method": method, "train": fit.score(train)["perplexity"]}
    row |= {"test": fit.score(test)["perplexity"], "seconds": seconds}
    if isinstance(fit, cc.Fit):
        row["PSRF"] = float(fit.diagnose().table.loc["log_joint", "psrf"])
        row["size"] = fit._posterior.structure.describe(fit._posterior.clustering)
    return row


def defaults(kinds=(cc.DPCC, cc.MPCC, cc.DPCCE, cc.MPCCE)):
    (train, test), rows = subsets.u1(), []
    for kind in kinds:
        fit, seconds = timed(kind().fit, train, progress=False)
        rows.append(described(kind.__name__, fit, train, test, seconds))
    show("MovieLens u1, default settings, perplexity", rows)


def seven_methods(name, data, ldcc):
    """One 75/25 split. A single run is the mean of the five runs that the ensemble is given.

    The concentration is the paper's 20, and the budget its 1.
    """
    (train, test), short = data.split(0.25), {"steps": 128, "progress": False}
    rows = [described("LDCC", ldcc.fit(train, "gibbs", warmup=256, **short), train, test)]
    for base, ensemble, held in ((cc.DPCC, cc.DPCCE, 20), (cc.MPCC, cc.MPCCE, 1)):
        runs = [base("categorical", held).fit(train, seed=i, chains=1, **short) for i in range(5)]
        each = [[run.score(part)["perplexity"] for part in (train, test)] for run in runs]
        traces = np.stack([run.trace[0] for run in runs])[..., None]
        row = dict(zip(("train", "test"), np.mean(each, 0), strict=True))
        rows.append({"method": base.__name__} | row | {"PSRF": psrf(traces)[0]})
        rows.append(described(f"average of {base.__name__}", cc.average(runs), train, test))
        for predictive, note in (("paper", ""), ("refined", ", refined")):
            fit = ensemble("categorical", held).fit(train, runs, predictive=predictive, **short)
            rows.append(described(ensemble.__name__ + note, fit, train, test))
    show(f"{name}, perplexity", rows)


def table():
    seven_methods("MovieLens", subsets.movielens(), cc.BCC(20, 19))
    seven_methods("Jester-1000 in 20 bins", subsets.jester_binned(), cc.BCC(20, 5, "categorical"))


def main():
    for part in (simulation, scrambled, defaults, table):
        part()
