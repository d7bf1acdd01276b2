"""Other libraries' rating predictors. Each takes a Matrix and gives a function of test entries."""

import contextlib
import io

import bregman
import numpy as np
import pandas as pd
import scipy.sparse
from baselines import fit_biases
from sklearn.cluster import SpectralCoclustering
from sklearn.decomposition import NMF, TruncatedSVD
from sklearn.preprocessing import normalize


def mean(train):
    value = train.to_frame()["value"].mean()
    return lambda test: np.full(len(test), value)


def biases(train):
    return fit_biases(train.to_frame())


def myfm(train, col_features=None, patterns=True, ordered=True):
    """myfm at its best: rank 10, 200 sweeps, and an ordered probit.

    Each axis is a relation block of its names and its normalised pattern of entries, and each
    kind of feature has its own prior. ``col_features`` is a list of tables, one for each kind.
    """
    from myfm import MyFMOrderedProbit, MyFMRegressor, RelationBlock

    entries, names = train.to_frame(), (train.row_names, train.col_names)

    def positions(frame):
        return [x.get_indexer(frame[axis]) for x, axis in zip(names, ("row", "col"), strict=True)]

    seen = scipy.sparse.csr_matrix((np.ones(len(entries)), positions(entries)), train.shape)
    kinds = [
        [scipy.sparse.identity(x.shape[0]), *[normalize(x)] * patterns] for x in (seen, seen.T)
    ]
    kinds[1] += [scipy.sparse.csr_matrix(x.loc[names[1]] * 1.0) for x in col_features or ()]
    tables = [scipy.sparse.hstack(each, "csr") for each in kinds]

    def blocks(frame):
        return [RelationBlock(*each) for each in zip(positions(frame), tables, strict=True)]

    codes, levels = pd.factorize(entries["value"], sort=True)
    model = (MyFMOrderedProbit if ordered else MyFMRegressor)(10)
    with contextlib.redirect_stderr(io.StringIO()):
        model.fit(
            None,
            codes if ordered else entries["value"].to_numpy(),
            blocks(entries),
            n_iter=200,
            group_shapes=[x.shape[1] for each in kinds for x in each],
        )
    if ordered:
        return lambda test: model.predict_proba(None, blocks(test)) @ levels.to_numpy()
    return lambda test: model.predict(None, blocks(test))


def surprise(name, train, **settings):
    import surprise

    entries = train.to_frame()
    reader = surprise.Reader(rating_scale=(entries["value"].min(), entries["value"].max()))
    settings |= {"verbose": False} if name.startswith("KNN") else {"random_state": 0}
    model = getattr(surprise, name)(**settings)
    model.fit(surprise.Dataset.load_from_df(entries, reader).build_full_trainset())
    return lambda test: [
        model.predict(*pair).est for pair in zip(test["row"], test["col"], strict=True)
    ]


def factorised(train, rank, non_negative=False):
    """The RBC paper's SVD and NMF, by scikit-learn: of the table with rows' means in its gaps."""
    x = train.to_frame().pivot(index="row", columns="col", values="value")
    x = x.reindex(index=train.row_names, columns=train.col_names)
    x = x.T.fillna(x.mean(axis=1).fillna(x.mean(axis=None))).T.to_numpy()
    shift = min(x.min() - 1, 0)
    model = NMF(rank, max_iter=1000) if non_negative else TruncatedSVD(rank)
    model.set_params(random_state=0)
    table = model.inverse_transform(model.fit_transform(x - shift)) + shift
    return lambda test: table[
        train.row_names.get_indexer(test["row"]), train.col_names.get_indexer(test["col"])
    ]


def correlation(train):
    """A user's mean, plus the deviations of the 100 raters most correlated with them."""
    options = {"name": "pearson"}
    return surprise("KNNWithMeans", train, k=100, sim_options=options)


def spectral(train, scheme, n_clusters):
    """scikit-learn's spectral co-clustering of positive values, predicting by a Bregman scheme."""
    entries = train.to_frame()
    cells = train.row_names.get_indexer(entries["row"]), train.col_names.get_indexer(entries["col"])
    x = scipy.sparse.csr_matrix((entries["value"], cells), train.shape)
    rows, cols = (x.getnnz(axis) > 0 for axis in (1, 0))
    found = SpectralCoclustering(n_clusters, random_state=0).fit(x[rows][:, cols])
    labels = [np.zeros(size, int) for size in train.shape]
    labels[0][rows], labels[1][cols] = found.row_labels_, found.column_labels_
    return bregman.fit(train, scheme, (n_clusters, n_clusters), labels, rounds=0)
