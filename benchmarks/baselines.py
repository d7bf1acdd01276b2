"""Predictors that know nothing of clusters. They share no code with the library."""

import numpy as np


def fit_biases(train, row_shrink=15, col_shrink=10):
    """The mean plus ridge-penalised row and column biases, with Surprise's default penalties."""
    mean = train["value"].mean()
    rows, row_names = train["row"].factorize()
    cols, col_names = train["col"].factorize()
    centred, row_bias = train["value"].to_numpy() - mean, np.zeros(len(row_names))
    for _ in range(10):
        col_bias = np.bincount(cols, centred - row_bias[rows]) / (np.bincount(cols) + col_shrink)
        row_bias = np.bincount(rows, centred - col_bias[cols]) / (np.bincount(rows) + row_shrink)
    return lambda test: (
        mean
        + np.append(row_bias, 0)[row_names.get_indexer(test["row"])]
        + np.append(col_bias, 0)[col_names.get_indexer(test["col"])]
    )


def shrunken_biases(train, test, *penalties):
    return fit_biases(train, *penalties)(test)


def mse(predicted, test):
    return float(np.mean((np.asarray(predicted) - test["value"].to_numpy()) ** 2))


def naive_bayes(train, test, shape, n_clusters=10, steps=50):
    """Log probabilities of numbered levels when only rows have mixed memberships, by EM."""
    rows, cols, x = train["row"].to_numpy(), train["col"].to_numpy(), train["value"].to_numpy(int)
    shares = np.random.default_rng(0).dirichlet(np.ones(n_clusters), shape[0])[rows]
    n_levels = int(max(x.max(), test["value"].max())) + 1
    for _ in range(steps):
        weights = np.full((shape[0], n_clusters), 0.5)
        levels = np.full((shape[1], n_levels, n_clusters), 2 / n_levels)
        np.add.at(weights, rows, shares)
        np.add.at(levels, (cols, x), shares)
        weights, levels = (a / a.sum(1, keepdims=True) for a in (weights, levels))
        shares = weights[rows] * levels[cols, x]
        shares /= shares.sum(1, keepdims=True)
    return np.log((weights[test["row"]] * levels[test["col"], test["value"].astype(int)]).sum(1))
