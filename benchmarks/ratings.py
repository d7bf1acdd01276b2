"""Predicting ratings: AdditiveCC beside myfm, Surprise and the baselines, on the same splits."""

import functools
import warnings

import numpy as np
import pandas as pd
import peers
import subsets
from baselines import mse
from harness import clocked, fresh, peak_gigabytes, show, timed

import coclust_ppl as cc

warnings.simplefilter("ignore", UserWarning)

MAIN = {"AdditiveCC": cc.AdditiveCC(), "myfm": peers.myfm, "biases": peers.biases}
SURPRISE = {
    f"Surprise {name}": functools.partial(peers.surprise, name)
    for name in ("SVDpp", "SVD", "KNNBaseline", "NMF", "CoClustering")
}


def measure(name, method, splits):
    """The first split is fitted cold. Before a lone split, a short fit compiles our code."""
    errors, times, extras, splits = [], [], [], list(splits())
    ours = not callable(method)
    if ours and len(splits) == 1:
        method.fit(splits[0][0], steps=64, warmup=0, chains=1, progress=False)
    fitting = functools.partial(method.fit, progress=False) if ours else method
    for train, test in splits:
        entries = test.to_frame()
        fit, seconds, cpu = clocked(fitting, train)
        ask = (fit.predict, entries["row"], entries["col"]) if ours else (fit, entries)
        predicted, predicting = timed(*ask)
        errors.append(mse(predicted, entries) ** 0.5)
        times.append([seconds, cpu, predicting])
        if ours:
            some = entries.sample(min(len(entries), 2000), random_state=0)
            ends = fit.predict_interval(some["row"], some["col"]).set_index(some.index)
            covered = some["value"].between(ends["lower"], ends["upper"]).mean()
            extras.append([np.nan if extras else fit.score(test)["perplexity"], covered])
    row = {"method": name, "RMSE": float(np.mean(errors))}
    if len(splits) > 1:
        row |= {"each split": " ".join(f"{x:.4f}" for x in errors), "cold, s": times.pop(0)[0]}
    row |= dict(zip(("warm, s", "CPU, s", "predict, s"), np.median(times, 0), strict=True))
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
    compare("MovieLens-100K, u1 to u5", MAIN, subsets.official_splits)


def surprise():
    compare("MovieLens-100K, u1 to u5", SURPRISE | {"mean": peers.mean}, subsets.official_splits)


def jester():
    """The ratings are real numbers, and nearly every cell has one, so patterns say nothing."""
    myfm = functools.partial(peers.myfm, patterns=False, ordered=False)
    compare("Jester-1000, three of ten folds", MAIN | {"myfm": myfm}, jester_splits)


def million():
    compare("MovieLens-1M, 90/10", MAIN, million_splits)


def cold_films():
    """Shuffled features tell how much of the gain is from what they say about each film."""
    (train, test), films = subsets.cold_films(), subsets.film_features()
    entries = test.to_frame()
    shuffled = films.sample(frac=1, random_state=0).set_axis(films.index)
    rows = [{"method": "biases", "no features": mse(peers.biases(train)(entries), entries) ** 0.5}]

    def ours(table):
        fit = cc.AdditiveCC().fit(train, col_features=table, progress=False)
        return fit.predict(entries["row"], entries["col"])

    def myfm(table, **settings):
        # It is linear in each feature, so years enter as indicators of their deciles.
        kinds = None
        if table is not None:
            spans = pd.qcut(table["year"], 10, duplicates="drop")
            kinds = [table.drop(columns="year"), pd.get_dummies(spans)]
        return peers.myfm(train, kinds, **settings)(entries)

    tables = {"no features": None, "shuffled": shuffled, "genres and years": films}
    methods = {"AdditiveCC": ours, "myfm": myfm}
    methods["myfm, no patterns"] = functools.partial(myfm, patterns=False)
    for name, method in methods.items():
        errors = {case: mse(method(x), entries) ** 0.5 for case, x in tables.items()}
        rows.append({"method": name} | errors)
    show("MovieLens-100K with a fifth of the films held out, RMSE", rows)


def main():
    for part in (movielens, surprise, jester, million, cold_films):
        part()
