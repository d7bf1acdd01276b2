"""Each model on the CPU and on a GPU, for a fixed number of steps, with compiling left out."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from harness import show, timed

import coclust_ppl as cc

SMALL, LARGE = (40, 30), (2000, 1000)
FEW = {"steps": 8, "warmup": 8}
CASES = [
    (cc.BCC(4, 5), "gibbs", SMALL, FEW),
    (cc.LBM(4, 5), "gibbs", SMALL, FEW),
    (cc.LBM(4, 5), "mcmc", SMALL, FEW),
    (cc.DPCC(), "gibbs", SMALL, FEW),
    (cc.DPCCE(), "gibbs", SMALL, FEW),
    (cc.MPCC(), "rjmcmc", SMALL, FEW),
    (cc.MPCCE(), "rjmcmc", SMALL, FEW),
    (cc.BOSC(), "gibbs-em", SMALL, {"steps": 8}),
    (cc.ProfileCC(), "gibbs", SMALL, FEW),
    (cc.SBM(), "gibbs", (40, 40), FEW),
    (cc.BCC(4, 5), "cavi", LARGE, {"steps": 20}),
    (cc.RBC(4, 5), "cavi", LARGE, {"steps": 20}),
    (cc.AdditiveCC(), "gibbs", LARGE, FEW),
]


def fit(device, model, method, shape, options):
    warnings.simplefilter("ignore")
    jax.config.update("jax_default_device", device)
    data = cc.datasets.planted_blocks(shape=shape)
    if isinstance(model, cc.SBM):
        groups = np.arange(shape[0]) % 2
        links = np.random.default_rng(0).binomial(1, 0.1 + 0.5 * np.eye(2)[np.ix_(groups, groups)])
        data = np.triu(links, 1) + np.triu(links, 1).T
    found, seconds = timed(model.fit, data, method, progress=False, **options)
    return np.asarray(found.predict(np.arange(29), np.arange(1, 30))), seconds


def main():
    """Set XLA_PYTHON_CLIENT_PREALLOCATE=false: the cases compile side by side, then take turns."""
    devices = {"CPU": None} | ({"GPU": "gpu"} if jax.default_backend() == "gpu" else {})
    spawn, rows = multiprocessing.get_context("spawn"), []
    pools = [{name: ProcessPoolExecutor(1, spawn) for name in devices} for _ in CASES]
    cold = [
        {name: pool.submit(fit, devices[name], *case) for name, pool in each.items()}
        for case, each in zip(CASES, pools, strict=True)
    ]
    cold = [{name: job.result()[0] for name, job in each.items()} for each in cold]
    for case, each, first in zip(CASES, pools, cold, strict=True):
        rows.append({"model": repr(case[0]), "method": case[1], "shape": case[2]})
        for name, pool in each.items():
            with pool:
                means, rows[-1][f"{name}, s"] = pool.submit(fit, devices[name], *case).result()
            rows[-1][f"{name}, from the CPU's first fit"] = np.abs(means - first["CPU"]).max()
    show("Seconds for a fit, and the largest difference in its predictions", rows)
