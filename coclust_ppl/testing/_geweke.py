"""A test that a sampler targets its model's posterior."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Float

from coclust_ppl._run.sampling import Experiment, Sampling
from coclust_ppl._zoo.base import Model
from coclust_ppl.inference.common.prior import prior_draws
from coclust_ppl.inference.common.program import log_densities, trace_at
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.numerics import in_double, run_model, stack
from coclust_ppl.inference.structures.base import Structure, subset
from coclust_ppl.models.errors import (
    InputError,
    check_count,
    check_seed,
)
from coclust_ppl.testing._simulated import FALSE_ALARMS, Verdict, simulated

LEAST_REPLICATES = 30


@dataclass(frozen=True, eq=False, repr=False)
class GewekeResult(Verdict):
    """The result of :func:`geweke`. Print it to see which quantities are off.

    Attributes
    ----------
    ok : bool
        Whether every z-score is within the threshold, and the kernel moved every site.
    z_scores : Series
        For each quantity, how far the kernel moved its distribution, in standard errors.
    threshold : float
        A correct kernel exceeds it anywhere in about one test of 500.
    unmoved : tuple of str
        The sites that the kernel never changed.
    """

    ok: bool
    z_scores: pd.Series
    threshold: float
    unmoved: tuple[str, ...]

    _test = "Geweke test"

    def _table(self) -> pd.DataFrame:
        return self.z_scores.round(2).to_frame()

    def _lines(self) -> list[str]:
        scores = self.z_scores.sort_values(key=abs, ascending=False)
        off = scores[scores.abs() > self.threshold]
        lines = [
            f"{len(off) or 'None'} of {len(scores)} quantities {'are' if len(off) > 1 else 'is'} "
            f"off by more than {self.threshold:.1f} standard errors"
            + (
                ":"
                if len(off)
                else f"; the most is {np.abs(scores.to_numpy()).max(initial=0):.1f}."
            )
        ]
        lines += [
            f"{name} is too {'high' if z > 0 else 'low'} (z = {z:+.1f})" for name, z in off.items()
        ]
        return lines + [f"The kernel never changed the site {name!r}." for name in self.unmoved]


@in_double
def geweke(
    model: Model,
    method: str,
    shape: tuple[int, int] = (4, 3),
    *,
    replicates: int = 500,
    steps: int = 8,
    seed: int = 0,
    missing: float = 0.25,
    row_features: Any = None,
    col_features: Any = None,
    **options: Any,
) -> GewekeResult:
    """Test a sampler against its NumPyro model, after the joint-distribution test of Geweke (2004).

    Latent sites and data that are drawn together from the model are a draw from the posterior
    given those data, so steps of a correct kernel leave their distribution as it is. Each replicate
    starts afresh, which makes the standard errors exact however slowly the kernel mixes. It
    compares the ranks, before and after, of each site's mean, mean square and log density, of how
    often labels agree, and of the log-likelihood.

    Parameters
    ----------
    model
        Any model, such as a ``CustomModel`` with your kernels.
    method : str
        One of its samplers.
    shape : (int, int)
        Of the simulated matrices. Small ones let the prior matter, and so test it.
    replicates : int
        More detect smaller errors.
    steps : int
        The kernel's steps in each replicate.
    seed : int
        The random seed.
    missing : float
        The share of cells to leave unobserved, which a kernel must not read as values.
    row_features, col_features : DataFrame, optional
        For AdditiveCC, as for its ``fit``. The rows and columns are named 0, 1, ...
    **options
        The method's own settings.

    Returns
    -------
    GewekeResult
    """
    replicates, steps = (
        check_count("replicates", replicates, LEAST_REPLICATES),
        check_count("steps", steps),
    )
    features, seed = (row_features, col_features), check_seed(seed)
    model, target = simulated(model, method, shape, replicates, missing, seed, features)
    if not isinstance(model._methods[method], Sampling):
        raise InputError(
            f"method={method!r} is an optimiser, and geweke tests samplers. Use cc.testing.ascent."
        )
    sampling: Any = model._method(method, options | {"warmup": 0})
    experiment = sampling.experiment(target)
    kernel, keys = experiment.kernel, jax.random.split(jax.random.key(seed), (2, replicates))

    before = prior_draws(experiment.program, experiment.blank, experiment.family, keys[0])
    before = subset(before, ~target.structure.is_cut_short(before))
    if (kept := len(next(iter(before.values())))) < LEAST_REPLICATES:
        raise InputError(
            f"Nearly every draw from the prior of {model!r} is truncated. Allow more blocks."
        )
    moved = []
    for i in range(kept):
        sites = subset(before, i)
        data = kernel.prepare(observed := experiment.observing(sites), experiment.family)
        if not i:
            trace = run_model(experiment.program, observed, experiment.family, values=sites)[1]
            latent = [name for name in sites if not trace[name]["is_observed"]]
        state = kernel.from_sites({name: sites[name] for name in latent}, data)
        chain = driver.advance(kernel, keys[1, i], state, data, 0, np.ones(steps), [])
        position = kernel._position(chain.state, data, chain.present)
        moved.append({name: position[name] for name in latent if name in position})
    after = {name: x.astype(before[name].dtype) for name, x in stack(moved).items()}

    given = {name: x for name, x in before.items() if name not in latent}
    # What the kernel integrates out is summed out here too if it can be, or else left out.
    rest = {name: before[name] for name in latent if name not in after and experiment.fit}
    measure = jax.jit(
        lambda x: jax.lax.map(lambda s: _measures(experiment, target.structure, s, [*after]), x)
    )
    old, new = (
        jax.device_get(measure(given | rest | x)) for x in ({n: before[n] for n in after}, after)
    )
    scores = pd.Series(
        {name: _z_score(old[name], new[name]) for name in old}, name="z", dtype=float
    ).dropna()
    unmoved = tuple(
        n
        for n, x in after.items()
        if np.ptp(1.0 * x, 0).any() and np.allclose(x, before[n], 1e-12, 0)
    )
    threshold = float(scipy.stats.norm.isf(FALSE_ALARMS / 2 / max(len(scores), 1)))
    return GewekeResult(
        bool((scores.abs() <= threshold).all()) and not unmoved, scores, threshold, unmoved
    )


def _measures(
    experiment: Experiment, structure: Structure, sites: Any, moved: list[str]
) -> dict[str, Any]:
    """Numbers that describe one draw."""
    observed = jax.tree.map(jnp.asarray, experiment.observing(sites))
    trace = trace_at(experiment.program, observed, experiment.family, sites)
    densities, found = log_densities(trace), {}
    for name in moved:
        x, ordered = sites[name].astype(float), name in structure.ordered_sites
        if not (discrete := trace[name]["fn"].support.is_discrete):
            found[f"{name}: mean square"] = (x * x).mean()
        elif x.ndim and len(x) > 1:
            found[f"{name}: share of pairs that agree"] = (x == x[:, None]).mean(dtype=float)
        if not (ordered and discrete):
            found[f"{name}: mean"] = x.mean()
        if name in densities and (discrete or not ordered):
            found[f"{name}: log density"] = densities[name]
    return found | (
        experiment.fit(sites) if experiment.fit else {"value: log-likelihood": densities["value"]}
    )


def _z_score(before: Float[np.ndarray, " n"], after: Float[np.ndarray, " n"]) -> float:
    """The mean change in rank, in standard errors; NaN for a constant. Ranks tame long tails."""
    both = np.nan_to_num([before, after], nan=np.inf)
    # Values that differ only by rounding must tie.
    fraction, exponent = np.frexp(both)
    ranks = scipy.stats.rankdata(
        np.ldexp(fraction.round(9), exponent.clip(-40, 1000)) * (exponent > -40)
    )
    change = np.diff(ranks.reshape(2, -1), axis=0)[0]
    return (
        float(change.mean() / max(change.std(ddof=1), 1e-9) * np.sqrt(len(change)))
        if change.any()
        else np.nan
    )
