"""Predicting ratings: AdditiveCC beside myfm, Surprise and the baselines, on the same splits."""

import functools
import warnings

import numpy as np
import peers
import subsets
from baselines import mse
from harness import fresh, peak_gigabytes, show, timed

import coclust_ppl as cc

warnings.simplefilter("ignore", UserWarning)

MAIN = {
    "AdditiveCC": cc.AdditiveCC(),
    "myfm": peers.myfm,
    "biases": peers.biases,
    "mean": peers.mean,
}
SURPRISE = {
    f"Surprise {name}": functools.partial(peers.surprise, name)
    for name in ("SVDpp", "SVD", "KNNBaseline", "NMF", "CoClustering")
}


def measure(name, method, splits):
    """The first split is fitted cold. A lone split is fitted once."""
    errors, times, extras = [], [], []
    for train, test in splits():
        entries = test.to_frame()
        if callable(method):
            predict, seconds = timed(method, train)
            errors.append(mse(predict(entries), entries) ** 0.5)
        else:
            fit, seconds = timed(method.fit, train, progress=False)
            scores, some = fit.score(test), entries.sample(min(len(entries), 2000), random_state=0)
            ends = fit.predict_interval(some["row"], some["col"]).set_index(some.index)
            errors.append(scores["rmse"])
            extras.append(
                [scores["perplexity"], some["value"].between(ends["lower"], ends["upper"]).mean()]
            )
        times.append(seconds)
    row = {
        "method": name,
        "RMSE": float(np.mean(errors)),
        "first split": errors[0],
        "cold, s": times[0],
    }
    if len(times) > 1:
        row |= {"sd": float(np.std(errors, ddof=1)), "warm, s": float(np.median(times[1:]))}
    if extras:
        row |= {"first perplexity": extras[0][0], "90% coverage": np.mean(extras, 0)[1]}
    return row | {"peak GB": peak_gigabytes()}


def compare(title, methods, splits):
    show(title, [fresh(measure, name, method, splits) for name, method in methods.items()])


def jester_splits():
    return subsets.jester_1000().folds(10)[:3]


def million_splits():
    return [subsets.movielens("1m").split(0.1)]


def movielens():
    compare("MovieLens-100K, u1 to u5", MAIN | SURPRISE, subsets.official_splits)


def jester():
    compare("Jester-1000, three of ten folds", MAIN, jester_splits)


def million():
    compare("MovieLens-1M, 90/10", MAIN, million_splits)


def main():
    for part in (movielens, jester, million):
        part()
