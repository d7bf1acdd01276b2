"""Real worker processes on loopback, against one process."""

import itertools
import os
import pickle
import signal
import threading
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from distributed import Client
from helpers import FAMILIES, dataset_for, quiet_fit, rated, small_matrix

import coclust_ppl as cc
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.parts import as_parts
from coclust_ppl.inference.core import cluster

# Dask's own sockets, closed late after a worker is killed.
pytestmark = [
    pytest.mark.filterwarnings(
        "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
    ),
    pytest.mark.integration,
]

TABLE = pd.DataFrame(rated()[0]).rename(index="user {:02}".format)
OLD = cc.Matrix.from_dense(TABLE[:48]).split(0.2)[0]
SHORT = {"chains": 2, "steps": 12, "hold_steps": 4}


def start(n_workers):
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    return Client(n_workers=n_workers, threads_per_worker=1, set_as_default=False, **settings)


@pytest.fixture(scope="module")
def client():
    with start(2) as client:
        yield client
    assert dask.config.get("scheduler", None) is None


def assert_same(there, here):
    np.testing.assert_allclose(there.trace, here.trace, rtol=1e-9)
    pd.testing.assert_frame_equal(
        there.row_memberships, here.row_memberships, atol=1e-7, check_names=False
    )
    np.testing.assert_allclose(there.predict_matrix(), here.predict_matrix(), atol=1e-7)


@pytest.mark.slow
def test_the_gaussian_prior_does_not_depend_on_the_parts(client):
    x = np.random.default_rng(0).normal(100 * np.outer(np.arange(40) % 3, np.arange(30) % 2))
    entries = cc.Matrix.from_dense(x).to_frame()
    parts = as_parts(dd.from_pandas(entries, npartitions=3), client)
    here = dataset_for(entries, "auto").family.noise
    assert Dataset.of(parts, "auto").family.noise == pytest.approx(here)
    assert here < 1e-3


def at_pass(monkeypatch, number, act):
    """Act just before the given pass over the shards."""
    total, calls = cluster.RemoteShards.total, itertools.count()

    def watched(*args):
        if next(calls) == number:
            act()
        return total(*args)

    monkeypatch.setattr(cluster.RemoteShards, "total", watched)
    return calls


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (cc.RBC(3, 3), OLD),
        pytest.param(cc.BCC(2, 3), small_matrix("categorical"), marks=pytest.mark.slow),
        pytest.param(
            cc.BCC(2, 3, FAMILIES["degree-corrected"]),
            cc.Matrix.from_sparse(scipy.sparse.csr_array(small_matrix("degree-corrected")), "zero"),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["RBC", "BCC", "tied with absent zeros"],
)
def test_a_cluster_matches_one_process(client, model, data):
    assert_same(quiet_fit(model, data, client=client, **SHORT), quiet_fit(model, data, **SHORT))


@pytest.mark.slow
def test_parquet_never_reaches_this_process(client, tmp_path, monkeypatch):
    here = quiet_fit(cc.RBC(3, 3), OLD, **SHORT)
    new = cc.Matrix.from_dense(TABLE[48:]).to_frame()
    extended = here.extend(new)
    assert_same(here.extend(new, client=client), extended)
    dd.from_pandas(OLD.to_frame().sample(frac=1, random_state=0), 5).to_parquet(
        tmp_path / "entries"
    )

    with monkeypatch.context() as patch:
        patch.setattr(cc.Matrix, "__init__", lambda *_: pytest.fail("a Matrix was built here"))
        there = quiet_fit(
            cc.RBC(3, 3), dd.read_parquet(tmp_path / "entries"), client=client, **SHORT
        )
        assert_same(there, here)
        assert_same(there.extend(dd.from_pandas(new, 2), client=client), extended)

    there.save(tmp_path / "fit")
    assert_same(cc.load(tmp_path / "fit"), here)
    with pytest.raises(cc.InputError, match="stayed on the Dask cluster"):
        there.recommend("user 00")


@pytest.mark.slow
def test_only_summaries_travel(client, monkeypatch):
    sizes, submit = [], cluster.Cluster.submit

    def measure(self, function, *futures, **place):
        if futures:
            sizes.append(len(pickle.dumps(function)))
        return submit(self, function, *futures, **place)

    monkeypatch.setattr(cluster.Cluster, "submit", measure)
    quiet_fit(cc.RBC(3, 3), rated((300, 300))[0], client=client, chains=1, steps=2)
    # The values alone are 720,000 bytes.
    assert 0 < max(sizes) < 40_000


@pytest.mark.slow
def test_a_samplers_chains_are_spread(client):
    model, x = cc.BCC(2, 3), small_matrix("categorical")
    assert_same(*(quiet_fit(model, x, "gibbs", 0, 2, 40, client=where) for where in (client, None)))


def test_bad_input_on_a_cluster(client):
    entries = OLD.to_frame()
    repeated = dd.from_pandas(pd.concat([entries, entries[:1]], ignore_index=True), 4)
    for data, where, message in [
        (repeated, client, "row 'user 00', column 0 is given 2 times"),
        (repeated.rename(columns={"row": "user"}), client, "rename"),
        (dd.from_pandas(entries.assign(value=np.inf), 2), client, "is inf"),
        (dd.from_pandas(entries[:0], 1), client, "empty"),
        (repeated, None, "needs client="),
        (OLD, "tcp://127.0.0.1:1", "must be a distributed.Client"),
    ]:
        with pytest.raises(cc.InputError, match=message):
            cc.RBC(3, 3).fit(data, client=where)


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.slow
def test_killing_a_worker_changes_nothing(client, monkeypatch, as_frame):
    client.wait_for_workers(2)
    victim = min(client.run(os.getpid).values())
    calls = at_pass(monkeypatch, 60, lambda: os.kill(victim, signal.SIGKILL))
    data = dd.from_pandas(OLD.to_frame(), 3) if as_frame else OLD
    there = quiet_fit(cc.RBC(3, 3), data, client=client, **SHORT)
    assert next(calls) > 70
    assert_same(there, quiet_fit(cc.RBC(3, 3), OLD, **SHORT))


@pytest.mark.slow
def test_losing_every_worker_is_an_error(monkeypatch):
    with start(1) as client, dask.config.set({"coclust.worker-timeout": "2s"}):
        at_pass(monkeypatch, 5, lambda: client.cluster.scale(0) or time.sleep(2))
        with pytest.raises(cc.ClusterError, match="no workers for 2 seconds"):
            quiet_fit(cc.RBC(3, 3), OLD, client=client)
    with pytest.raises(cc.ClusterError, match="closed"):
        quiet_fit(cc.RBC(3, 3), OLD, client=client)


@pytest.mark.parametrize("closed", ["client", "cluster"])
def test_closing_while_waiting_for_a_worker_is_an_error(closed):
    with start(0) as client, dask.config.set({"coclust.worker-timeout": 30}):
        waiting = cluster.Cluster(client)
        closing = threading.Timer(1.5, (client if closed == "client" else client.cluster).close)
        closing.start()
        with pytest.raises(cc.ClusterError, match=r"closed|shut down"):
            waiting.gather([waiting.submit(int)])
        closing.join()


def test_a_tasks_own_error_is_raised_as_it_is(client):
    def late():
        time.sleep(1.5)
        raise TimeoutError("mine")

    running = cluster.Cluster(client)
    with pytest.raises(TimeoutError, match="mine"):
        running.gather([running.submit(late)])


def shard_counts(monkeypatch):
    """After each pass, how many shards there were, and on how many workers."""
    total, counts = cluster.RemoteShards.total, []

    def watched(self, *args):
        result, held = total(self, *args), self._residents
        places = self._cluster.client.who_has(held).values()
        counts.append((len(held), len({worker for each in places for worker in each})))
        return result

    monkeypatch.setattr(cluster.RemoteShards, "total", watched)
    return counts


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["matrix", "frame", "chains"])
def test_an_adaptive_cluster_starts_from_no_workers(kind):
    data = dd.from_pandas(OLD.to_frame(), 3) if kind == "frame" else OLD
    call = {"method": "gibbs", "chains": 2, "steps": 8, "warmup": 4} if kind == "chains" else SHORT
    with start(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=50)
        there = quiet_fit(cc.RBC(3, 3), data, client=client, **call)
    assert_same(there, quiet_fit(cc.RBC(3, 3), OLD, **call))


@pytest.mark.slow
@pytest.mark.parametrize("as_frame", [False, True])
def test_workers_that_join_later_get_shards(monkeypatch, as_frame):
    def grow():
        client.cluster.scale(2)
        client.wait_for_workers(2)

    data = dd.from_pandas(OLD.to_frame(), 3) if as_frame else OLD
    with start(1) as client:
        counts = shard_counts(monkeypatch)
        at_pass(monkeypatch, 5, grow)
        there = quiet_fit(cc.RBC(3, 3), data, client=client, **SHORT)
    assert (counts[0], counts[-1]) == ((1, 1), (2, 2))
    assert_same(there, quiet_fit(cc.RBC(3, 3), OLD, **SHORT))


def test_the_user_sets_the_wait_and_the_shards(client):
    with start(0) as empty, dask.config.set({"coclust.worker-timeout": 0.3}):  # noqa: SIM117
        with pytest.raises(cc.ClusterError, match="0.3 seconds.*coclust.worker-timeout"):
            cc.RBC(3, 3).fit(OLD, client=empty)
    with dask.config.set({"coclust.shards": 5}):
        shards = dataset_for(OLD, "gaussian").shards(as_parts(OLD, client), False)
        assert len(shards._residents) == 5
    for name, value in [("shards", 0), ("worker-timeout", "soon"), ("worker-timeout", -1)]:
        with dask.config.set({f"coclust.{name}": value}), pytest.raises(cc.InputError, match=name):
            cc.RBC(3, 3).fit(OLD, client=client)


def test_several_shards_on_a_worker_give_the_same_fit(client, monkeypatch):
    monkeypatch.setattr("coclust_ppl.inference.core.cluster.LARGEST_SHARD", OLD.n_observed // 5)
    assert len(dataset_for(OLD, "gaussian").shards(as_parts(OLD, client), False)._residents) == 6
    there = quiet_fit(cc.RBC(3, 3), OLD, client=client, **SHORT)
    assert_same(there, quiet_fit(cc.RBC(3, 3), OLD, **SHORT))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coclust_ppl.CapacityWarning")
def test_sizes_and_folds_are_shared_among_workers(client):
    arguments = cc.RBC(1, 1), TABLE, [2, 3], 3
    options = {"folds": 2, "plot": False, "progress": False, "method": "cavi-tied", "chains": 1}
    there = cc.select_clusters(*arguments, client=client, **options)
    pd.testing.assert_frame_equal(there.table, cc.select_clusters(*arguments, **options).table)
