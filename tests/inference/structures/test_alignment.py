"""Draws of one answer, each numbered at random, come back under one numbering."""

import numpy as np
import pytest

from coclust_ppl.inference.structures.grids import Grid, Layers, TruncatedGrid
from coclust_ppl.inference.structures.mondrian import Mondrian
from coclust_ppl.inference.structures.overlap import Overlap

N, SHAPE = 12, (60, 50)
LABELS = "row_labels", "col_labels"


def noisy_labels(rng, k, *layers):
    """By site. A tenth of each draw's labels are at random."""
    sites = {}
    for name, size in zip(LABELS, SHAPE, strict=True):
        truth, shape = rng.integers(k, size=(size, *layers)), (N, size, *layers)
        sites[name] = np.where(rng.random(shape) < 0.1, rng.integers(k, size=shape), truth)
    return sites


def labels(rng):
    dims = {"mean": Grid.axes, "row_labels": ("row",), "col_labels": ("col",)}
    return Grid(LABELS, (4, 4), dims, SHAPE), noisy_labels(rng, 4), (4, 4)


def weights(rng):
    dims = {"mean": Grid.axes} | {
        name: (name[:3], dim) for name, dim in zip(LABELS, Grid.axes, strict=True)
    }
    soft = {name: 0.1 + 0.6 * np.eye(4)[x] for name, x in noisy_labels(rng, 4).items()}
    return Grid(LABELS, (4, 4), dims, SHAPE), soft, (4, 4)


def bits(rng):
    """Blocks 0 and 1 have the same rows, and 1 and 2 the same columns."""
    dims = {"mean": ("block",), "row_labels": ("row", "block"), "col_labels": ("col", "block")}
    sites = {}
    for name, size, source in zip(LABELS, SHAPE, ([0, 0, 1], [0, 1, 1]), strict=True):
        sites[name] = (rng.random((size, 2)) < 0.4)[:, source] ^ (rng.random((N, size, 3)) < 0.05)
    return Overlap(LABELS, (3, 3), dims, SHAPE), sites, (3,)


def rectangles(rng):
    """One cut of the rows, and then one of the columns on its far side."""
    boxes = np.array([[[0, 0.4], [0, 1]], [[0.4, 1], [0, 0.5]], [[0.4, 1], [0.5, 1]]])
    names = "row_position", "col_position"
    sites = {"partition": np.tile(boxes[..., None], (N, 1, 1, 1, 2))}
    for name, size in zip(names, SHAPE, strict=True):
        sites[name] = np.linspace(0.1, 0.9, size) + rng.uniform(-0.1, 0.1, (N, size))
    dims = {"mean": ("block",), "partition": ("block", "axis", "side", "wall")}
    return Mondrian(names, (3, 3), dims, SHAPE), sites, (3,)


def layers(rng):
    dims = {"mean": ("layer", *Grid.axes)} | {name: (name[:3], "layer") for name in LABELS}
    return Layers(LABELS, (4, 4), dims, SHAPE), noisy_labels(rng, 4, 3), (3, 4, 4)


def shuffled(rng, structure, draws):
    orders = structure.orders(draws, 0, np.arange(N))
    return structure.renumber(draws, {dim: rng.permuted(x, axis=-1) for dim, x in orders.items()})


@pytest.mark.parametrize("case", [labels, weights, bits, rectangles, layers])
def test_each_blocks_parameter_is_in_one_place(case):
    rng = np.random.default_rng(0)
    structure, sites, blocks = case(rng)
    means = rng.normal(size=blocks)
    draws = shuffled(rng, structure, sites | {"mean": np.broadcast_to(means, (N, *blocks))})
    assert np.ptp(draws["mean"], 0).all()
    orders = structure.orders(draws, 3, np.arange(2, 8))
    aligned = structure.renumber(draws, orders)
    assert not np.ptp(aligned["mean"], 0).any()
    for name, x in structure.renumber(aligned, structure.inverse(orders)).items():
        np.testing.assert_array_equal(x, draws[name])


def test_spare_components_come_last():
    rng = np.random.default_rng(0)
    grid, sites, _ = labels(rng)
    structure = TruncatedGrid(LABELS, (9, 9), grid.dims, SHAPE)
    means = np.broadcast_to(np.pad(rng.normal(size=(4, 4)), (0, 5)), (N, 9, 9))
    aligned = structure.align(shuffled(rng, structure, sites | {"mean": means}), 0, np.arange(N))
    assert not np.ptp(aligned["mean"], 0).any()
    assert aligned["row_labels"].max() == aligned["col_labels"].max() == 3
