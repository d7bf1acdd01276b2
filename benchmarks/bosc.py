"""BOSC: planted blocks, yeast beside its peers, film genres, and a sweep on sparse data."""

import random
import warnings

import jax
import numpy as np
import overlapping
import pandas as pd
import subsets
from harness import clocked, fresh, show, timed
from sklearn.metrics import consensus_score

import coclust_ppl as cc
from coclust_ppl._data.parts import as_parts
from coclust_ppl.inference.bosc.m_step import typical_parameters
from coclust_ppl.inference.bosc.sweep import State, Sweep
from coclust_ppl.inference.core import driver

for category in (cc.ConvergenceWarning, cc.CollapseWarning):
    warnings.simplefilter("ignore", category)


def recovered(model, n_blocks, seeds, strength=1.0, **options):
    """Each seed's consensus score, the paper's accuracy, the truth's own, and the blocks found."""
    rows = []
    for seed in range(seeds):
        data = cc.datasets.planted_overlaps(n_blocks, seed=seed, strength=strength)
        truth = data.truth["rows"], data.truth["cols"]
        found = model.fit(data, seed=seed, progress=False, **options).biclusters
        score = consensus_score(found, truth) if len(found[0]) and n_blocks else 0.0
        accuracies = [cc.metrics.block_accuracy(truth, x) for x in (found, truth)]
        rows.append([score, *accuracies, len(found[0])])
    return np.array(rows).T


def mixture_accuracy(n_blocks, seed):
    """The paper's accuracy of the multiplicative mixture, which clusters single cells."""
    data = cc.datasets.planted_overlaps(n_blocks, seed=seed)
    cells = data.to_frame()
    truth = data.truth["rows"][:, cells["row"]] & data.truth["cols"][:, cells["col"]]
    found = overlapping.multiplicative_mixture(cells["value"].to_numpy(), n_blocks, seed)
    shared = found @ truth.T.astype(float)
    return shared.max(1).sum() / shared.sum()


def planted():
    rows = []
    for n in (3, 4, 10, 15):
        given, learnt = recovered(cc.BOSC(n), n, 5), recovered(cc.BOSC(), n, 5)
        rows.append(
            {
                "blocks": n,
                "count given": given[0].min(),
                "count learnt": learnt[0].min(),
                "blocks found": " ".join(f"{x:.0f}" for x in learnt[3]),
                "paper's accuracy": given[1].mean(),
                "the truth's own": given[2].mean(),
                "multiplicative mixture": np.mean([mixture_accuracy(n, i) for i in range(5)]),
            }
        )
    show("Worst consensus score of five seeds", rows)
    show("Pure noise, five seeds", [{"blocks found": int(recovered(cc.BOSC(), 0, 5)[3].sum())}])


def weakening():
    rows = []
    for strength in (0.5, 0.3, 0.2, 0.1):
        score, _, _, count = recovered(cc.BOSC(), 10, 2, strength)
        rows.append({"strength": strength, "consensus": score.mean(), "blocks found": count.mean()})
    show("Ten blocks with weaker means, count learnt, mean of two seeds", rows)


def resized(x, rows, cols, size):
    """Each block's ``size`` genes that lie furthest along its mean profile, its own first."""
    chosen = []
    for genes, conditions in zip(rows, cols, strict=True):
        along = x[:, conditions] @ x[np.ix_(genes, conditions)].mean(0)
        chosen.append(np.isin(np.arange(len(x)), np.lexsort((along, genes))[-size:]))
    return chosen


def enrichment():
    """A large set of genes is more easily enriched, so blocks are also tested at equal sizes."""
    from biclustlib.algorithms import LargeAverageSubmatrices, Plaid

    table, annotations = subsets.yeast_1000()
    x = table.fillna(0).to_numpy()

    def enriched(rows, size):
        tests = cc.metrics.enrichment(pd.DataFrame(np.transpose(rows), table.index), annotations)
        hits = tests[tests["p_value"] < 1e-4].nunique()
        return {f"{size}: blocks": hits["group"], f"{size}: terms": hits["term"]}

    def ours(seed, chains):
        return cc.BOSC(30).fit(table, seed=seed, chains=chains, progress=False).biclusters

    def peer(seed, algorithm, signs=(1,)):
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        found = [block for sign in signs for block in algorithm.run(sign * x).biclusters]
        rows = [np.isin(np.arange(x.shape[0]), block.rows) for block in found]
        return rows, [np.isin(np.arange(x.shape[1]), block.cols) for block in found]

    def model_based(seed):
        """Each of 30 row clusters, with the column cluster in which it is furthest from zero."""
        rows, cols, table = overlapping.overlapping_coclustering(x, (30, 10), seed)
        used = rows.any(0)
        return rows.T[used], cols.T[np.abs(table * cols.any(0)).argmax(1)][used]

    # Each peer has the setting under which another seed gave the most enriched blocks.
    las = LargeAverageSubmatrices(15, randomized_searches=100, scale_data=False)
    plaid = Plaid(30, row_prunning_threshold=0.1, col_prunning_threshold=0.1)
    methods = {
        "BOSC, four restarts": lambda seed: ours(seed, 4),
        "BOSC, one": lambda seed: ours(seed, 1),
        # It finds only blocks that are high, so it is run on the negated matrix too.
        "LAS": lambda seed: peer(seed, las, (1, -1)),
        "Plaid": lambda seed: peer(seed, plaid),
        "MOC": model_based,
    }
    report = []
    for name, method in methods.items():
        runs, seconds = [], []
        for seed in range(3):
            (rows, cols), *times = clocked(method, seed)
            run = {"blocks": len(rows), "median genes": np.median(np.sum(rows, 1))}
            run |= {"median conditions": np.median(np.sum(cols, 1))} | enriched(rows, "as found")
            for size in (10, 50, 300):
                run |= enriched(resized(x, rows, cols, size), size)
            runs, seconds = [*runs, run], [*seconds, times]
        row = {"method": name} | dict(pd.DataFrame(runs).mean()) | {"first, s": seconds[0][0]}
        report.append(row | dict(zip(("s", "CPU s"), np.median(seconds[1:], 0), strict=True)))
    return report


def yeast():
    show("Yeast-1000, means of three seeds", fresh(enrichment))


def genres():
    rows = []
    for names in (["Animation", "Children's", "Comedy"], ["Thriller", "Action", "Adventure"]):
        data, truth = subsets.movielens_genres(names)
        groups = {
            "BOSC(20)": cc.BOSC(20).fit(data, progress=False).col_memberships > 0.5,
            "BCC(10, 3)": cc.BCC(10, 3).fit(data, progress=False).col_labels,
            "one cluster": pd.Series(0, truth.index),
        }
        case = {"genres": ", ".join(names), "films": len(truth)}
        rows += [
            case | {"method": name} | cc.metrics.pairwise_scores(truth, found)
            for name, found in groups.items()
        ]
    show("Pairs of films that share a genre", rows)


def sweep_time(size, n_entries):
    rng, model = np.random.default_rng(0), cc.BOSC(8)
    cells = np.divmod(rng.choice(size * size, n_entries, replace=False), size)
    dataset = model._dataset(
        as_parts(cc.Matrix.from_entries(*cells, rng.normal(size=n_entries)), None)
    )
    with jax.enable_x64(True):
        field = model._sampler(dataset)[1]
        # The blocks are held at a fifth of each axis, whatever the sweep would choose.
        field = field._replace(free=tuple(~free for free in field.free))
        params = typical_parameters(field.family, np.zeros((9, 3)))
        state = State.of(
            [rng.random((n, 8)) < 0.2 for n in dataset.shape], np.zeros((2, 8)), params
        )
        for _ in range(2):
            _, seconds = timed(
                driver.advance, Sweep(), jax.random.key(0), state, field, 0, np.ones(20)
            )
    return {"rows and columns": size, "entries": n_entries, "sweep, ms": 50 * seconds}


def sparse():
    cases = [(1000, 100_000), (1000, 1_000_000), (10_000, 100_000), (10_000, 1_000_000)]
    show("A sweep with eight blocks", [sweep_time(*case) for case in cases])


def main():
    for part in (planted, weakening, yeast, genres, sparse):
        part()
