"""The papers' data sets, as each paper prepared them."""

import numpy as np
from harness import data_dir

import coclust_ppl as cc


def matrix(entries):
    return cc.Matrix.from_entries(entries["row"], entries["col"], entries["value"])


def u1():
    return [cc.read(data_dir() / "ml-100k" / name) for name in ("u1.base", "u1.test")]


def movielens_root():
    entries = cc.read(data_dir() / "ml-100k" / "u.data").to_frame()
    return matrix(entries.assign(value=np.sqrt(6 - entries["value"])))


def jester():
    return cc.read(data_dir() / "jester" / "jester-all.csv.gz", ignore=0, missing=99)


def jester_1000():
    """The first 1000 users who rated all 100 jokes."""
    entries = jester().to_frame()
    counts = entries.groupby("row").size()
    return matrix(entries[entries["row"].isin(counts.index[counts == 100][:1000])])


def foodmart():
    """Repeated pairs summed; customers, then products, with under 10 entries dropped."""
    entries = cc.read(data_dir() / "foodmart" / "sales_1998.csv", duplicates="sum").to_frame()
    for axis in ("row", "col"):
        entries = entries[entries.groupby(axis)["value"].transform("size") >= 10]
    return matrix(entries)
