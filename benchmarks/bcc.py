"""BCC: recovery of the paper's simulation, MovieLens beside mmsbm, and documents."""

import warnings

import numpy as np
import pandas as pd
import scipy.io
from baselines import mse
from harness import clocked, data_dir, fresh, peak_gigabytes, show
from sklearn.cluster import KMeans, SpectralBiclustering, SpectralCoclustering
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import normalized_mutual_info_score
from subsets import movielens, u1

import coclust_ppl as cc

warnings.simplefilter("ignore", cc.UnknownNameWarning)


def ours(method):
    (train, test), model = u1(), cc.BCC(10, 20, family="categorical")
    fits = [clocked(model.fit, train, method, seed, progress=False) for seed in range(3)]
    scores = [fit.score(test) for fit, _, _ in fits]
    return described(f"BCC 10 x 20, {method}", scores, [times for _, *times in fits])


def peer(*sizes):
    """Four restarts, whose predictions it averages as ours are. Each is a process of its own."""
    from mmsbm import MMSBM

    train, test = (part.to_frame().astype({"value": int}) for part in u1())
    names = {"user_col": "row", "item_col": "col", "rating_col": "value"}
    model = MMSBM(*sizes, iterations=200, sampling=4, seed=0, **names)
    _, *times = clocked(model.fit, train, silent=True)
    # It predicts only films that it has seen; the rest get the rating histogram.
    seen = test["col"].isin(train["col"]).to_numpy()
    probabilities = np.tile(np.bincount(train["value"])[1:] / len(train), (len(test), 1))
    probabilities[seen] = model.predict(test[seen])
    chosen = probabilities[np.arange(len(test)), test["value"] - 1]
    score = {"rmse": mse(probabilities @ np.arange(1, 6), test) ** 0.5}
    with np.errstate(divide="ignore"):
        score["perplexity"] = cc.metrics.perplexity(np.log(chosen))
    return described(f"mmsbm {sizes[0]} x {sizes[1]}, 200 iterations", [score], [times])


def described(method, scores, times):
    """The mean scores over seeds. The first seed's fit is the cold one."""
    row = {"method": method} | dict(pd.DataFrame(scores)[["rmse", "perplexity"]].mean())
    row |= dict(zip(("cold, s", "cold, CPU s"), times[0], strict=True))
    if times[1:]:
        row |= dict(zip(("warm, s", "warm, CPU s"), np.median(times[1:], 0), strict=True))
    return row


def one_million():
    train, test = movielens("1m").split(0.1)
    fit, *times = clocked(cc.BCC(10, 20, family="categorical").fit, train, progress=False)
    return described("BCC 10 x 20", [fit.score(test)], [times]) | {"peak GB": peak_gigabytes()}


def planted(family):
    found = []
    for seed in range(10):
        data = cc.datasets.planted_blocks(family, seed=seed)
        fit = cc.BCC(4, 5).fit(data, seed=seed, progress=False)
        dense = data.to_frame()["value"].to_numpy().reshape(data.shape)
        spectral = SpectralBiclustering((4, 5), random_state=seed).fit(dense)
        labels = fit.row_labels, fit.col_labels, spectral.row_labels_, spectral.column_labels_
        truth = [data.truth["row_labels"], data.truth["col_labels"]] * 2
        found.append(list(map(cc.metrics.cluster_accuracy, truth, labels)))
    columns = "BCC rows", "BCC columns", "spectral rows", "spectral columns"
    return {"family": family} | dict(zip(columns, np.mean(found, 0), strict=True))


def classic3():
    """scikit-learn gets TF-IDF, as its manual advises for documents. Ours gets the counts."""
    file = scipy.io.loadmat(data_dir() / "classic3" / "classic3.mat")
    data = cc.Matrix.from_sparse(file["A"], absent="zero")
    weighted = TfidfTransformer().fit_transform(file["A"])
    corrected = cc.BCC(3, 20, cc.families.Poisson(degree_corrected=True))
    methods = {
        "BCC(3, 20)": lambda seed: cc.BCC(3, 20).fit(data, seed=seed, progress=False).row_labels,
        "the same, degree-corrected Poisson": lambda seed: (
            corrected.fit(data, seed=seed, progress=False).row_labels
        ),
        "spectral co-clustering": lambda seed: (
            SpectralCoclustering(3, random_state=seed).fit(weighted).row_labels_
        ),
        "k-means": lambda seed: KMeans(3, n_init=10, random_state=seed).fit_predict(weighted),
    }
    rows = []
    for name, method in methods.items():
        labels, seconds, cpu = zip(*(clocked(method, seed) for seed in range(3)), strict=True)
        scores = [normalized_mutual_info_score(file["labels"].ravel(), x) for x in labels]
        row = {"method": name, "NMI": np.mean(scores), "first, s": seconds[0]}
        rows.append(row | {"warm, s": np.median(seconds[1:]), "warm, CPU s": np.median(cpu[1:])})
    return rows


def ratings():
    rows = [fresh(ours, "cavi"), fresh(ours, "cavi-tied"), fresh(peer, 10, 10), fresh(peer, 5, 5)]
    show("MovieLens u1", rows)
    show("MovieLens-1M, 90/10", [fresh(one_million)])


def documents():
    show("Classic3, mean of three seeds", fresh(classic3))


def clusters():
    show("Cluster accuracy, ten seeds", [planted(f) for f in ("gaussian", "poisson", "bernoulli")])


def main():
    for part in (ratings, documents, clusters):
        part()
