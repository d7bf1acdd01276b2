"""BCC: recovery of the paper's simulation, and MovieLens beside mmsbm."""

import warnings

import numpy as np
import scipy.io
from baselines import mse, shrunken_biases
from harness import data_dir, fresh, peak_gigabytes, show, timed
from sklearn.cluster import SpectralBiclustering, SpectralCoclustering
from sklearn.metrics import normalized_mutual_info_score
from subsets import movielens, u1

import coclust_ppl as cc

warnings.simplefilter("ignore", cc.UnknownNameWarning)


def ours(method):
    (train, test), model = u1(), cc.BCC(10, 20, family="categorical")
    fit, cold = timed(model.fit, train, method, progress=False)
    warm = [timed(model.fit, train, method, seed, progress=False) for seed in range(1, 5)]
    scores = [each.score(test) for each in [fit, *(fit for fit, _ in warm)]]
    return {
        "method": f"BCC 10 x 20, {method}",
        "RMSE": scores[0]["rmse"],
        "perplexity": scores[0]["perplexity"],
        "first fit, s": cold,
        "later fits, s": float(np.median([seconds for _, seconds in warm])),
        "worst of 5 seeds": ", ".join(
            f"{max(score[name] for score in scores):.4g}" for name in ("rmse", "perplexity")
        ),
    }


def peer():
    from mmsbm import MMSBM

    train, test = (part.to_frame().astype({"value": int}) for part in u1())
    names = {"user_col": "row", "item_col": "col", "rating_col": "value"}
    model = MMSBM(10, 10, iterations=200, sampling=1, seed=0, **names)
    _, seconds = timed(model.fit, train, silent=True)
    # It predicts only films that it has seen; the rest get the rating histogram.
    seen = test["col"].isin(train["col"]).to_numpy()
    probabilities = np.tile(np.bincount(train["value"])[1:] / len(train), (len(test), 1))
    probabilities[seen] = model.predict(test[seen])
    chosen = probabilities[np.arange(len(test)), test["value"] - 1]
    with np.errstate(divide="ignore"):
        perplexity = cc.metrics.perplexity(np.log(chosen))
    return {
        "method": "mmsbm 10 x 10, 200 iterations",
        "RMSE": mse(probabilities @ np.arange(1, 6), test) ** 0.5,
        "perplexity": perplexity,
        "first fit, s": seconds,
    }


def biases(train, test):
    train, test = train.to_frame(), test.to_frame()
    predicted, seconds = timed(shrunken_biases, train, test)
    return {
        "method": "shrunken biases",
        "RMSE": mse(predicted, test) ** 0.5,
        "first fit, s": seconds,
    }


def one_million():
    train, test = movielens("1m").split(0.1)
    fit, seconds = timed(cc.BCC(10, 20, family="categorical").fit, train, progress=False)
    row = {"method": "BCC 10 x 20", "RMSE": fit.score(test)["rmse"], "first fit, s": seconds}
    return [row | {"peak GB": peak_gigabytes()}, biases(train, test)]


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
    file = scipy.io.loadmat(data_dir() / "classic3" / "classic3.mat")
    model = cc.BCC(3, 20, cc.families.Poisson(degree_corrected=True))
    data = cc.Matrix.from_sparse(file["A"], absent="zero")
    labels = {
        "BCC 3 x 20, degree-corrected": model.fit(data, progress=False).row_labels,
        "spectral co-clustering": SpectralCoclustering(3, random_state=0)
        .fit(file["A"])
        .row_labels_,
    }
    return [
        {"method": name, "NMI": normalized_mutual_info_score(file["labels"].ravel(), found)}
        for name, found in labels.items()
    ]


def ratings():
    rows = [fresh(ours, "cavi"), fresh(ours, "cavi-tied"), fresh(peer), biases(*u1())]
    show("MovieLens u1", rows)
    show("MovieLens-1M, 90/10", fresh(one_million))


def clusters():
    show("Cluster accuracy, ten seeds", [planted(f) for f in ("gaussian", "poisson", "bernoulli")])
    show("Classic3", classic3())


def main():
    ratings()
    clusters()
