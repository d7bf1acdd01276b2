"""The comparisons with peers on small simulated data, to show that they still run."""

import importlib

import blocks
import numpy as np
import ratings
from harness import show
from run import NAMES

import coclust_ppl as cc


def splits():
    entries = cc.datasets.planted_blocks(shape=(60, 50)).to_frame()
    stars = np.rint(entries["value"] + 3).clip(1, 5)
    return cc.Matrix.from_entries(entries["row"], entries["col"], stars).folds(5)[:2]


def main():
    for name in NAMES:
        importlib.import_module(name)
    rows = [ratings.measure(*each, splits) for each in (ratings.MAIN | ratings.SURPRISE).items()]
    show("Simulated ratings", rows)
    errors = {row["method"]: row["RMSE"] for row in rows}
    assert errors["AdditiveCC"] < errors["biases"]
    blocks.main(1, (300, 200), n_init=2, n_init_total_run=1)
