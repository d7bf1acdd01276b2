"""Finding the blocks of a large sparse binary matrix, beside sparsebm and scikit-learn."""

import warnings

import numpy as np
import scipy.sparse
from harness import clocked, fresh, show
from sklearn.cluster import SpectralBiclustering
from sklearn.metrics import adjusted_rand_score

import coclust_ppl as cc

warnings.simplefilter("ignore")


def ours(x):
    fit = cc.BCC(6, 5).fit(cc.Matrix.from_sparse(x, "zero"), progress=False)
    return fit.row_labels, fit.col_labels


def sparsebm(x, **settings):
    from sparsebm import LBM

    np.random.seed(0)  # noqa: NPY002
    model = LBM(6, 5, verbosity=0, **settings)
    model.fit(scipy.sparse.coo_matrix(x))
    return model.row_labels, model.column_labels


def spectral(x):
    model = SpectralBiclustering((6, 5), random_state=0).fit(x)
    return model.row_labels_, model.column_labels_


def planted(seed, shape):
    rng = np.random.default_rng(seed)
    truth = rng.integers(6, size=shape[0]), rng.integers(5, size=shape[1])
    density = rng.uniform(0.01, 0.08, (6, 5))[np.ix_(*truth)]
    return scipy.sparse.csr_matrix(rng.random(shape) < density, dtype=float), truth


def measure(seeds, shape, settings):
    """The first seed's times are cold. A later one may compile too, if it has more entries."""
    methods = {
        "BCC(6, 5)": ours,
        "sparsebm": lambda x: sparsebm(x, **settings),
        "spectral": spectral,
    }
    rows = []
    for seed in range(seeds):
        x, truth = planted(seed, shape)
        for name, method in methods.items():
            found, seconds, cpu = clocked(method, x)
            scores = zip(("rows", "columns"), map(adjusted_rand_score, truth, found), strict=True)
            rows.append({"seed": seed, "method": name, **dict(scores), "s": seconds, "CPU s": cpu})
    return rows


def main(seeds=3, shape=(2000, 1000), **settings):
    show(f"Adjusted Rand index on {shape[0]} x {shape[1]}", fresh(measure, seeds, shape, settings))
