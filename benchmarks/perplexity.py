"""The BCC paper's experiment on binarised data: Bayesian naive Bayes, LDA, and added noise."""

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


def experiment(name, data, threshold, n_col_clusters):
    entries = data.to_frame()
    codes = {axis: entries[axis].factorize()[0] for axis in ("row", "col")}
    data = subsets.matrix(entries.assign(**codes, value=entries["value"] > threshold))
    train, test = data.split(0.1)
    fit = cc.BCC(10, n_col_clusters).fit(train, progress=False)
    train, test = train.to_frame(), test.to_frame()
    row = {"data": name, "BCC": fit.score(test)["perplexity"]}
    row["naive Bayes"] = cc.metrics.perplexity(naive_bayes(train, test, data.shape))
    row["LDA, over columns"] = lda(train, test, data.shape)
    order = np.random.default_rng(0).random(len(test))
    for share in (0.01, 0.05, 0.1):
        flipped = test.assign(value=np.abs(test["value"] - (order < share)))
        row[f"BCC, {share:.0%} flipped"] = fit.score(flipped)["perplexity"]
    return row


def main():
    sales = subsets.foodmart()
    cases = [
        ("MovieLens", subsets.movielens(), 3, 20),
        ("Foodmart", sales, sales.to_frame()["value"].median() - 0.5, 10),
        ("Jester-1000", subsets.jester_1000(), -1e-9, 5),
    ]
    show("Held-out perplexity, 90/10", [experiment(*case) for case in cases])
