"""Predictors that know nothing of clusters. They share no code with the library."""

import numpy as np


def shrunken_biases(train, test, row_shrink=15, col_shrink=10):
    """The mean plus ridge-penalised row and column biases, with Surprise's default penalties."""
    mean = train["value"].mean()
    rows, row_names = train["row"].factorize()
    cols, col_names = train["col"].factorize()
    centred, row_bias = train["value"].to_numpy() - mean, np.zeros(len(row_names))
    for _ in range(10):
        col_bias = np.bincount(cols, centred - row_bias[rows]) / (np.bincount(cols) + col_shrink)
        row_bias = np.bincount(rows, centred - col_bias[cols]) / (np.bincount(rows) + row_shrink)
    return (
        mean
        + np.append(row_bias, 0)[row_names.get_indexer(test["row"])]
        + np.append(col_bias, 0)[col_names.get_indexer(test["col"])]
    )


def mse(predicted, test):
    return float(np.mean((np.asarray(predicted) - test["value"].to_numpy()) ** 2))
