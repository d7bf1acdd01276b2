"""The BCC paper's perplexities: beside Bayesian naive Bayes and LDA, under noise, and by size."""

import warnings

import numpy as np
import scipy.sparse
import subsets
from baselines import naive_bayes
from harness import show
from sklearn.decomposition import LatentDirichletAllocation

import coclust_ppl as cc

warnings.simplefilter("ignore", UserWarning)


def lda(train, test, shape):
    """Its tokens are the ones, so this is a perplexity over columns and not over two values."""
    ones = [part[part["value"] == 1] for part in (train, test)]
    x = scipy.sparse.csr_array((ones[0]["value"], (ones[0]["row"], ones[0]["col"])), shape)
    model = LatentDirichletAllocation(10, random_state=0).fit(x)
    topics = model.components_ / model.components_.sum(1, keepdims=True)
    chances = (model.transform(x)[ones[1]["row"]] * topics.T[ones[1]["col"]]).sum(1)
    return cc.metrics.perplexity(np.log(chances))


def split(data, threshold=None):
    """90/10, with names and levels numbered from 0. A threshold makes the values binary."""
    entries = data.to_frame()
    entries["value"] = entries["value"] if threshold is None else entries["value"] > threshold
    return subsets.matrix(entries.apply(lambda x: x.factorize(sort=True)[0])).split(0.1)


def both(train, test, size):
    """The fit, and its perplexity beside that of naive Bayes with as many row clusters."""
    frames = train.to_frame(), test.to_frame()
    n_levels = int(max(x["value"].max() for x in frames)) + 1
    family = "auto" if n_levels == 2 else cc.families.Categorical(range(n_levels))
    fit = cc.BCC(*size, family).fit(train, progress=False)
    peer = cc.metrics.perplexity(naive_bayes(*frames, train.shape, size[0]))
    return fit, {"BCC": fit.score(test)["perplexity"], "naive Bayes": peer}


def cases():
    """Each data set, the threshold that makes it binary, and the paper's column clusters."""
    sales = subsets.foodmart()
    return {
        "MovieLens": (subsets.movielens(), 3, 20),
        "Foodmart": (sales, sales.to_frame()["value"].median() - 0.5, 10),
        "Jester-1000": (subsets.jester_binned(), 9, 5),
    }


def table():
    rows = []
    for name, (data, threshold, n_cols) in cases().items():
        train, test = split(data, threshold)
        fit, row = both(train, test, (10, n_cols))
        test = test.to_frame()
        row["LDA, over columns"] = lda(train.to_frame(), test, data.shape)
        order = np.random.default_rng(0).random(len(test))
        for share in (0.01, 0.05, 0.1):
            flipped = test.assign(value=np.abs(test["value"] - (order < share)))
            row[f"BCC, {share:.0%} flipped"] = fit.score(flipped)["perplexity"]
        rows.append({"data": f"{name}, binary"} | row)
        rows.append({"data": name} | both(*split(data), (10, n_cols))[1])
    show("Held-out perplexity with ten row clusters", rows)


def sweep():
    """The paper's two figures: MovieLens as it is, and binary Jester."""
    each, rows = cases(), []
    for name, binary in (("MovieLens", False), ("Jester-1000", True)):
        data, threshold, n_cols = each[name]
        parts = split(data, threshold if binary else None)
        rows += [{"data": name, "K": k} | both(*parts, (k, n_cols))[1] for k in range(5, 26, 5)]
    show("Held-out perplexity by the number of row clusters", rows)


def main():
    table()
    sweep()
