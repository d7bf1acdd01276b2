"""Users' NumPyro functions under generic inference, at 2,000 x 50."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import clocked, fresh, show
from numpyro import infer
from numpyro.diagnostics import effective_sample_size
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import adjusted_rand_score

import coclust_ppl as cc
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.driver import advance
from coclust_ppl.inference.generic.mcmc import Mcmc
from coclust_ppl.models import Entries

K, L = 3, 3
SHAPE = 2000, 50


def labels(entries):
    found = []
    for axis, size, n_clusters in zip(("row", "col"), entries.shape, (K, L), strict=True):
        weights = numpyro.sample(f"{axis}_weights", dist.Dirichlet(jnp.ones(n_clusters)))
        with numpyro.plate(axis, size):
            found.append(numpyro.sample(f"{axis}_labels", dist.Categorical(weights)))
    with numpyro.plate("row_cluster", K, dim=-2), numpyro.plate("col_cluster", L, dim=-1):
        block = numpyro.sample("block", dist.Normal(0, 3))
    return block[found[0][entries.rows], found[1][entries.cols]]


def logistic(entries):
    block = labels(entries)
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("row", entries.shape[0]):
        effect = numpyro.sample("effect", dist.Normal(0, 1))
    with numpyro.plate("entry", len(entries)):
        logits = block + spread * effect[entries.rows]
        numpyro.sample("value", dist.Bernoulli(logits=logits), obs=entries.values)


def student(entries):
    block = labels(entries)
    with numpyro.plate("col", entries.shape[1]):
        scale = numpyro.sample("scale", dist.LogNormal(0, 1))
    with numpyro.plate("entry", len(entries)):
        numpyro.sample("value", dist.StudentT(3, block, scale[entries.cols]), obs=entries.values)


def planted(function, shape=SHAPE, seed=0):
    """The values, and the rows' and the columns' clusters."""
    rng = np.random.default_rng(seed)
    rows, cols = rng.integers(K, size=shape[0]), rng.integers(L, size=shape[1])
    blocks = np.array([[1.5, -1.5, 0], [-1.5, 0.5, 1.5], [0, 1.5, -1.5]])[np.ix_(rows, cols)]
    if function is logistic:
        logits = blocks + rng.normal(0, 0.7, (shape[0], 1))
        return 1.0 * (rng.logistic(size=shape) < logits), rows, cols
    return blocks + rng.lognormal(0, 0.5, shape[1]) * rng.standard_t(3, shape), rows, cols


def fitted(function, method):
    x, rows, cols = planted(function)
    family = "bernoulli" if function is logistic else "gaussian"
    model = cc.CustomModel(function, "row_labels", "col_labels", family=family)
    fit, seconds, cpu = clocked(model.fit, x, method, progress=False)
    return {
        "model": function.__name__,
        "method": method,
        "row ARI": adjusted_rand_score(rows, fit.row_labels),
        "column ARI": adjusted_rand_score(cols, fit.col_labels),
        "ok": fit.diagnose().ok,
        "steps": len(fit.trace),
        "seconds": seconds,
        "CPU seconds": cpu,
    }


def recovery():
    cases = [(function, method) for function in (logistic, student) for method in ("mcmc", "svi")]
    show("Nothing set, with compiling", [fresh(fitted, *case) for case in cases])


def efficiency(name, blocks, seconds):
    """A short chain's estimate can exceed its length, so the ESS is capped there."""
    ess = float(np.median(np.minimum(np.abs(effective_sample_size(blocks[None])), len(blocks))))
    row = {"sampler": name, "sweeps": len(blocks), "CPU seconds per sweep": seconds / len(blocks)}
    return row | {"median ESS of the blocks": ess, "ESS per CPU second": ess / seconds}


def against_numpyro(warmup=100, ours=128, theirs=20):
    """One chain of each. NumPyro's is given our warmed-up state, step size and mass matrix."""
    x = planted(logistic)[0]
    entries = Entries(*np.indices(SHAPE, np.int32).reshape(2, -1), x.ravel().astype(int), SHAPE)
    kernel, key = Mcmc(Program(logistic, takes_family=False), ("block",), warmup), jax.random.key(0)
    data = kernel.prepare(entries, None)
    state = advance(kernel, key, kernel.init(key, data), data, 0, np.ones(warmup), []).state
    kept = list(range(warmup + 1, warmup + ours + 1))
    chain, _, cpu = clocked(advance, kernel, key, state, data, warmup, np.ones(ours), kept)
    rows = [efficiency('"mcmc"', np.array([draw["block"] for draw in chain.draws]), cpu)]

    nuts = infer.NUTS(
        logistic,
        step_size=float(state.tuning.step_size),
        inverse_mass_matrix={
            tuple(site.name for site in data.density.sites("continuous")): (
                state.tuning.inverse_mass_matrix
            )
        },
        adapt_step_size=False,
        adapt_mass_matrix=False,
    )
    peer, args = infer.DiscreteHMCGibbs(nuts), (data.density.observed,)
    now = peer.init(key, 0, dict(state.point), args, {})
    step = jax.jit(lambda now, args: peer.sample(now, args, {})).lower(now, args).compile()
    began, blocks = time.process_time(), []
    for _ in range(theirs):
        now = step(now, args)
        blocks.append(np.asarray(now.z["block"]))
    rows.append(efficiency("DiscreteHMCGibbs", np.array(blocks), time.process_time() - began))
    rows[0]["ratio"] = rows[0]["ESS per CPU second"] / rows[1]["ESS per CPU second"]
    return rows


def peer():
    with jax.enable_x64(True):
        show("The logistic model, after the warm-up", against_numpyro())


def cross_check():
    table = load_breast_cancer(as_frame=True).data
    table = (table - table.mean()) / table.std()
    found, seconds, cpu = clocked(
        cc.compare, cc.LBM(3, 3), table, ["gibbs", "mcmc"], progress=False
    )
    rows = found.table[["seconds", "rhat", "distance", "mc_error", "verdict"]].reset_index()
    title = f"LBM(3, 3) on the breast cancer table, 569 x 30: {seconds:.0f} s, {cpu:.0f} CPU s"
    show(title, rows.to_dict("records"))


def main():
    recovery()
    peer()
    cross_check()
