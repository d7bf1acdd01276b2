"""A test that an optimiser climbs its model's ELBO."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.stats

from coclust_ppl._run.climbing import Climbing
from coclust_ppl._run.request import Request
from coclust_ppl._zoo.base import Model
from coclust_ppl.inference.common.guided import log_ratio
from coclust_ppl.inference.common.prior import prior_draws
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.numerics import in_double
from coclust_ppl.inference.core.statistics import as_arrays
from coclust_ppl.models.errors import InputError, check_count, check_seed
from coclust_ppl.testing._simulated import FALSE_ALARMS, Verdict, observing, simulated

# Per entry, what rounding may take from the ELBO in a step, and what quadrature may add to it.
ROUNDING, QUADRATURE = 1e-7, 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class AscentResult(Verdict):
    """The result of :func:`ascent`. Print it to see what is wrong.

    Attributes
    ----------
    ok : bool
        Whether the ELBO never fell, and was always within error of its Monte Carlo estimate.
    trace : DataFrame
        The ELBO after each step, with a column for each replicate.
    table : DataFrame
        For each replicate's first and last step: the ``elbo`` that the optimiser reported, the
        ``estimate`` from the NumPyro density, its standard ``error``, and whether they ``agree``.
    largest_fall : float
        The most that the ELBO fell in one step, beyond rounding.
    """

    ok: bool
    trace: pd.DataFrame
    table: pd.DataFrame
    largest_fall: float

    _test = "Test of the ascent"

    def _table(self) -> pd.DataFrame:
        return self.table

    def _lines(self) -> list[str]:
        rising = "The ELBO never falls."
        if self.largest_fall:
            rising = (
                f"The ELBO falls by up to {self.largest_fall:.3g} in a step: an update is wrong."
            )
        if (off := self.table[~self.table["agree"]]).empty:
            return [rising, "It equals its Monte Carlo estimate from the NumPyro density."]
        worst = off.loc[(off["elbo"] - off["estimate"]).abs().idxmax()]
        return [
            rising,
            f"It is reported as {worst['elbo']:.4f} where the NumPyro density gives "
            f"{worst['estimate']:.4f} ± {worst['error']:.4f}: a term is wrong, or the guide is.",
        ]


@in_double
def ascent(
    model: Model,
    method: str,
    shape: tuple[int, int] = (4, 3),
    *,
    replicates: int = 3,
    steps: int = 40,
    draws: int = 4000,
    seed: int = 0,
    missing: float = 0.25,
    **options: Any,
) -> AscentResult:
    """Test an optimiser against its NumPyro model, on data that are drawn from the model.

    The ELBO must never fall. After the first step and the last, it must equal the mean of
    ``log p - log q`` over draws from the optimiser's ``guide``. A guide may be part of a step
    ahead, so the estimate may lie anywhere up to the next step's ELBO.

    Parameters
    ----------
    model
        Any model, such as a ``CustomModel`` with your optimiser.
    method : str
        One of its methods of coordinate ascent.
    shape : (int, int)
        Of the simulated matrices.
    replicates : int
        How many matrices to fit.
    steps : int
        The optimiser's steps on each.
    draws : int
        For each Monte Carlo estimate. More detect smaller errors.
    seed : int
        The random seed.
    missing : float
        The share of cells to leave unobserved.
    **options
        The method's own settings.

    Returns
    -------
    AscentResult
    """
    replicates, steps = check_count("replicates", replicates), check_count("steps", steps, 2)
    draws, seed = check_count("draws", draws, 100), check_seed(seed)
    model, blank = simulated(model, method, shape, replicates, missing, seed)
    if not isinstance(climbing := model._method(method, options), Climbing):
        raise InputError(f"method={method!r} is not coordinate ascent on an ELBO.")
    program, family = blank.declaration.program, blank.dataset.family
    keys = jax.random.split(jax.random.key(seed), (4, replicates))
    tables = prior_draws(program, replace(blank.entries(), values=None), family, keys[0])["value"]

    @functools.partial(jax.jit, static_argnums=0)
    def ratios(kernel: Any, key: Any, *args: Any) -> Any:
        one = functools.partial(log_ratio, kernel, program, blank.probed)
        return jax.lax.map(lambda key: one(key, *args), jax.random.split(key, draws))

    traces, lines = [], {}
    n_entries, most = blank.dataset.n_observed, scipy.stats.norm.isf(FALSE_ALARMS / 4 / replicates)
    for i, x in enumerate(tables):
        target = observing(blank, x)
        kernel, data = climbing.resolved(target, Request(method, seed, 1, None, {})).prepared(
            target
        )
        state, trace, states = kernel.init(keys[1, i], data), np.empty(0), {}
        for stop in (1, steps, steps + 1):
            chain = driver.advance(
                kernel, keys[2, i], state, data, len(trace), np.ones(stop - len(trace))
            )
            state = states[stop] = chain.state
            trace = np.append(trace, chain.trace)
        traces.append(trace)
        for stop in (1, steps):
            args = states[stop], jax.device_put(target.entries()), as_arrays(family)
            each = np.asarray(ratios(kernel, jax.random.fold_in(keys[3, i], stop), *args))
            estimate, error = each.mean(), each.std(ddof=1) / np.sqrt(draws)
            slack, (elbo, later) = most * error + QUADRATURE * n_entries, trace[stop - 1 : stop + 1]
            agree = bool(elbo - slack <= estimate <= max(elbo, later) + slack)
            lines[i, stop] = {"elbo": elbo, "estimate": estimate, "error": error, "agree": agree}

    table = pd.DataFrame.from_dict(lines, "index").rename_axis(["replicate", "step"])
    fall = float(-np.diff(traces).min())
    fall *= fall > ROUNDING * n_entries
    steps_taken = pd.RangeIndex(1, steps + 2, name="step")
    frame = pd.DataFrame(np.transpose(traces), steps_taken).rename_axis(columns="replicate")
    return AscentResult(bool(table["agree"].all()) and not fall, frame, table, abs(fall))
