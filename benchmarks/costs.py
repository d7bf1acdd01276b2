"""What every model costs: a first fit, a dense table, and a step against its bare passes."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
import warnings

import jax
import numpy as np
import subsets
from harness import show, timed
from sizes import MODELS
from sklearn.cluster import SpectralBiclustering
from threadpoolctl import threadpool_limits

import coclust_ppl as cc
from coclust_ppl._data.parts import as_parts
from coclust_ppl.inference.bcc import gibbs as bcc
from coclust_ppl.inference.bcc.cavi import CoordinateAscent
from coclust_ppl.inference.bosc import sweep
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.statistics import sparse_product

warnings.simplefilter("ignore", UserWarning)

IMPORTS = "import jax, numpyro, pandas, sklearn.cluster{}; float(jax.numpy.ones(9).sum())"
FIT = "import coclust_ppl as cc; cc.{!r}.fit(cc.datasets.planted_blocks(shape={}))"


def seconds(code, cache):
    command, env = [sys.executable, "-c", code], os.environ | {"COCLUST_CACHE": cache}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    return timed(subprocess.run, command, env=env, check=True, capture_output=True)[1]


def first_fit():
    rows = []
    for model in MODELS:
        imports = IMPORTS.format("" if model.methods[0] == "cavi" else ", arviz")
        with tempfile.TemporaryDirectory() as folder:
            empty, pairs = seconds(FIT.format(model, (80, 100)), f"{folder}/first"), []
            for i in range(3 if isinstance(model, cc.BCC | cc.DPCC) else 1):
                # Each repeat finds only what the first process left.
                cache = shutil.copytree(f"{folder}/first", f"{folder}/{i}")
                pairs.append([seconds(x, cache) for x in (FIT.format(model, (78, 97)), imports)])
        second, beside = np.median(pairs, 0)
        row = {"model": repr(model), "empty cache, s": empty, "second process, s": second}
        rows.append(row | {"imports, s": beside, "ratio": second / beside})
    show("A fit in a new process: 80 x 100, and then 78 x 97", rows)


def dense():
    import scanpy

    planted = cc.datasets.planted_blocks("gaussian", (700, 765), (10, 20)).to_frame()
    tables = {
        "planted blocks": planted.pivot(index="row", columns="col", values="value").to_numpy(),
        "blood cells, scaled": scanpy.datasets.pbmc68k_reduced().X.astype(float),
    }
    fit, rows = functools.partial(cc.BCC(10, 20).fit, progress=False), []
    peer = SpectralBiclustering((10, 20), random_state=0)

    def one_thread(x):
        with threadpool_limits(1):
            peer.fit(x)

    for name, x in tables.items():
        times = [[timed(each, x)[1] for each in (fit, peer.fit, one_thread)] for _ in range(4)]
        ours, *both = np.median(times[1:], 0)
        theirs = min(both)
        rows.append({"table": name, "BCC, s": ours, "spectral, s": theirs, "ratio": ours / theirs})
    show("A dense 700 x 765 table with 10 x 20 clusters, warm; the median of three", rows)


def best_ms(function, *args):
    return 1000 * min(timed(lambda: jax.block_until_ready(function(*args)))[1] for _ in range(4))


def sampler(model):
    sized, dataset = model._bound(as_parts(subsets.u1()[0], None))
    return sized._sampler(dataset)


@jax.enable_x64(True)
def steps():
    """Each kernel lists the widths of the sparse products, and the scatters, that a step needs."""
    key = jax.random.key(0)
    gibbs, problem = sampler(cc.BCC(10, 20))
    kernels = {
        "BCC cavi-tied": ((CoordinateAscent(True), problem), [10, 20], 0),
        "BCC cavi": ((CoordinateAscent(False), problem), [10, 20, 20], 0),
        "BCC gibbs": ((gibbs, problem), [10, 20], 3),
        "RBC cavi": ((CoordinateAscent(False), sampler(cc.RBC(10, 20))[1]), [10, 20] * 10, 0),
        "BOSC gibbs": (sampler(cc.BOSC(4, "gaussian")), [], 8),
        "DPCC": (sampler(cc.DPCC()), [32], 1),
        "MPCC": (sampler(cc.MPCC()), [160, 160], 1),
        "AdditiveCC": (sampler(cc.AdditiveCC()), [30, 30], 20),
    }
    side, product = problem.shards.by_row, jax.jit(sparse_product)
    scatter = jax.jit(lambda side: jax.ops.segment_sum(side.values, side.other, 1682))
    rows = []
    for name, ((kernel, data), widths, n_scatters) in kernels.items():
        step = (
            best_ms(driver.advance, kernel, key, kernel.init(key, data), data, 0, np.ones(16)) / 16
        )
        bare = n_scatters * best_ms(scatter, side)
        bare += sum(best_ms(product, side, side.values, jax.numpy.ones((1682, w))) for w in widths)
        rows.append(
            {"kernel": name, "step, ms": step, "bare passes, ms": bare, "ratio": step / bare}
        )
    show("One chain's step on MovieLens u1", rows)


def bosc_parts(key, kernel, state, data):
    def updates(state, data):
        return [kernel._update(key, state, data, axis, 1.0) for axis in (0, 1)]

    def leaps(state, data):
        return [sweep._leap(key, state, data, axis, 1.0) for axis in (0, 1)]

    return {
        "single indicators and parameters": best_ms(jax.jit(updates), state, data),
        "all of an item's indicators, a quarter of the time": best_ms(jax.jit(leaps), state, data)
        / 4,
        "the background and rates": best_ms(jax.jit(sweep._draw_shared), key, state, data),
        "the log joint": best_ms(jax.jit(sweep.log_likelihood), state, data),
    }


def bcc_parts(key, kernel, state, data):
    axes, weights = (state.rows, state.cols), jax.jit(bcc.log_dirichlets)
    shapes, alphas = [x.concentration + x.counts for x in axes], [x.concentration for x in axes]
    given = *weights(key, shapes), data.family.expected_natural(state.blocks.stats)
    resample = jax.jit(bcc.concentration.resample, static_argnums=1)
    return {
        "the entries' clusters": best_ms(jax.jit(bcc._choose), key, data, state.col_choice, *given),
        "the weights' Gamma draws": best_ms(weights, key, shapes),
        "the concentrations": sum(
            best_ms(resample, x, len(y.counts), np.full((len(x.concentration), 3), 0.4), True)
            for x, y in (axes, axes[::-1])
        ),
        "the sums": best_ms(bcc.state_at, data, *state[:2], tuple(alphas), data.family),
        "the log joint": best_ms(jax.jit(kernel.log_joint), state, data),
    }


@jax.enable_x64(True)
def parts():
    """Of the two steps that are furthest from their bare passes."""
    key = jax.random.key(0)
    for model, timer in ((cc.BOSC(4, "gaussian"), bosc_parts), (cc.BCC(10, 20), bcc_parts)):
        kernel, data = sampler(model)
        found = timer(key, kernel, kernel.init(key, data), data)
        show(f"{model!r} by Gibbs", [{"part": name, "ms": ms} for name, ms in found.items()])


def main():
    first_fit()
    dense()
    steps()
    parts()
