"""Other libraries' rating predictors. Each takes a Matrix and gives a function of test entries."""

import contextlib
import io

import numpy as np
from baselines import fit_biases
from sklearn.preprocessing import OneHotEncoder


def mean(train):
    value = train.to_frame()["value"].mean()
    return lambda test: np.full(len(test), value)


def biases(train):
    return fit_biases(train.to_frame())


def myfm(train, sweeps=200):
    from myfm import MyFMRegressor

    entries, names = train.to_frame(), [list(train.row_names), list(train.col_names)]
    encoder = OneHotEncoder(categories=names)
    x = encoder.fit_transform(entries[["row", "col"]])
    with contextlib.redirect_stderr(io.StringIO()):
        model = MyFMRegressor(10).fit(
            x, entries["value"].to_numpy(), n_iter=sweeps, group_shapes=list(train.shape)
        )
    return lambda test: model.predict(encoder.transform(test[["row", "col"]]))


def surprise(name, train):
    import surprise

    entries = train.to_frame()
    reader = surprise.Reader(rating_scale=(entries["value"].min(), entries["value"].max()))
    settings = {"verbose": False} if name.startswith("KNN") else {"random_state": 0}
    model = getattr(surprise, name)(**settings)
    model.fit(surprise.Dataset.load_from_df(entries, reader).build_full_trainset())
    return lambda test: [
        model.predict(*pair).est for pair in zip(test["row"], test["col"], strict=True)
    ]
