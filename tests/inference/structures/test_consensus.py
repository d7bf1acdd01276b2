"""The consensus and stability against their definitions, by enumeration and by pairs."""

import itertools
import tracemalloc

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score, mutual_info_score

from coclust_ppl.inference.structures.base import Clustering
from coclust_ppl.inference.structures.consensus import (
    about,
    least_binder,
    least_information,
    stability,
)
from coclust_ppl.inference.structures.grids import Grid, TruncatedGrid


def noisy(truth, n_draws, noise, seed, k=3):
    """Draws that each misplace some items, and number their clusters at random."""
    rng, shape = np.random.default_rng(seed), (n_draws, len(truth))
    labels = np.where(rng.random(shape) < noise, rng.integers(k, size=shape), truth)
    return np.array([rng.permutation(k)[x] for x in labels]), labels


def pairs(labels):
    return labels[..., :, None] == labels[..., None, :]


def information(partitions, draws):
    """The expected variation of information, item by item."""
    ours, theirs = pairs(partitions)[:, None], pairs(draws)
    logs = [np.log(x.sum(-1)).mean(-1) for x in (ours, theirs, ours & theirs)]
    return (logs[0] + logs[1] - 2 * logs[2]).mean(1)


EVERY = np.array(list(itertools.product(range(3), repeat=7)))


@pytest.mark.parametrize("seed", range(4))
def test_the_searches_reach_the_least_loss_of_all_partitions(seed):
    draws, aligned = noisy(np.arange(7) % 3, 12, 0.35, seed)
    a, b = draws[:2]
    by_entropies = mutual_info_score(a, a) + mutual_info_score(b, b) - 2 * mutual_info_score(a, b)
    assert information(a[None], b[None])[0] == pytest.approx(by_entropies)
    found = least_information(draws)
    assert information(found[None], draws)[0] == pytest.approx(information(EVERY, draws).min())

    # Nearly flat memberships allow every move, and say only where to start.
    found = least_binder(draws, 1 + 0.1 * np.eye(3)[aligned[0]])
    binder = np.abs(pairs(np.vstack([found, EVERY])) - pairs(draws).mean(0)).sum((1, 2))
    assert binder[0] == pytest.approx(binder.min())


def test_chains_that_each_split_another_cluster_are_pooled():
    truth, halves = np.arange(80) % 4, np.arange(80) >= 40
    chains = [np.where((truth == k) & halves, 4, truth) for k in range(4)]
    assert adjusted_rand_score(truth, least_information(np.repeat(chains, 8, 0))) == 1


def test_a_doubtful_item_is_not_put_in_a_spare_cluster():
    draws = np.tile(np.arange(31) % 3, (30, 1))
    draws[:, -1] = np.arange(30) % 3
    assert least_binder(draws, np.eye(4)[draws].mean(0)).max() == 2


def test_stability_is_the_mean_coassignment_with_companions():
    partition = np.append(np.arange(11) % 2, 2)
    draws = noisy(partition, 50, 0.2, 0)[0]
    companions = pairs(partition) & ~np.eye(12, dtype=bool)
    expected = (pairs(draws).mean(0) * companions).sum(1)[:-1] / companions.sum(1)[:-1]
    alone = np.mean(pairs(draws)[:, -1].sum(1) == 1)
    np.testing.assert_allclose(stability(draws, partition), [*expected, alone])


def test_a_label_leaves_the_memberships_as_they_are():
    memberships, labels = np.tile([0.5, 0.4, 0.1], (4, 1)), np.array([0, 1, -1])
    found = about(Clustering((memberships, memberships), {}, {}), (labels, labels))
    assert Grid((None, None), (3, 3), {}, (4, 4)).labels(found, 0).tolist() == [0, 1, 0, 0]
    np.testing.assert_array_equal(found.memberships[0], [[0.5, 0.4, 0.1]] * 4)


def test_a_consensus_blocks_parameter_is_the_mean_over_its_cells():
    rng, consensus = np.random.default_rng(0), (np.arange(9) % 2, np.arange(8) % 3)
    rows, cols = (noisy(x, 10, 0.3, 0, k=5)[0] for x in consensus)
    values = {"row_labels": rows, "col_labels": cols, "mean": rng.normal(size=(10, 5, 5))}
    dims = {"row_labels": ("row",), "col_labels": ("col",), "mean": TruncatedGrid.axes}
    for axis in ("row", "col"):
        values[f"{axis}_weights"] = rng.dirichlet(np.ones(5), 10)
        dims[f"{axis}_weights"] = (f"{axis}_cluster",)
    structure = TruncatedGrid(("row_labels", "col_labels"), (5, 5), dims, (9, 8))
    found = structure.summarise_about(values, consensus)
    cells = np.mean(
        [x[np.ix_(r, c)] for x, r, c in zip(values["mean"], rows, cols, strict=True)], 0
    )
    expected = [
        [cells[np.ix_(consensus[0] == k, consensus[1] == m)].mean() for m in range(3)]
        for k in range(2)
    ]
    np.testing.assert_allclose(found.block_params["mean"], expected)
    for axis in (0, 1):
        np.testing.assert_array_equal(structure.labels(found, axis), consensus[axis])
        np.testing.assert_allclose(found.memberships[axis].sum(1), 1)


@pytest.mark.slow
def test_a_hundred_thousand_rows_need_no_square_array():
    truth = np.arange(100_000) % 10
    draws = noisy(truth, 32, 0.2, 0, k=10)[0]
    tracemalloc.start()
    found = least_information(draws)
    stable, peak = stability(draws, found), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert adjusted_rand_score(truth, found) == 1
    assert stable.mean() == pytest.approx(0.8**2 + (1 - 0.8**2) / 10, abs=0.01)
    assert peak < 3e8
