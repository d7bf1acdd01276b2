"""Simulation-based calibration (Talts and others, 2018), on quantities that need no labels."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Float
from tqdm import tqdm

from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.sampling import Sampling
from coclust_ppl._run.target import Target
from coclust_ppl._zoo.base import Model
from coclust_ppl._zoo.ensembles import Ensemble
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.common.prior import prior_draws
from coclust_ppl.inference.core.numerics import in_double
from coclust_ppl.inference.structures.base import AXES, subset
from coclust_ppl.models.errors import InputError, check_count, check_seed
from coclust_ppl.testing._simulated import FALSE_ALARMS, Verdict, observing, simulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The draws among which a true value is ranked, and the cells whose means are.
DRAWS, CELLS = 19, 3
LEAST_REPLICATES = 20


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationResult(Verdict):
    """The result of :func:`calibration`.

    Attributes
    ----------
    ok : bool
        Whether every quantity's ranks could be uniform.
    ranks : DataFrame
        For each replicate and quantity, how many of 19 posterior draws lie below the true value.
        Ties are broken at random.
    z_scores : DataFrame
        For each quantity, in standard errors: the ranks' ``bias``, which is positive where the
        truth tends to lie above the draws, and their ``spread``, which is positive where the
        posterior is too narrow.
    threshold : float
        Correct inference exceeds it anywhere in about one test of 500.
    """

    ok: bool
    ranks: pd.DataFrame
    z_scores: pd.DataFrame
    threshold: float

    _test = "Calibration"

    def plot(self) -> "Figure":
        """A histogram of each quantity's ranks, on the band that holds 99% of uniform ones.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from coclust_ppl._plots.ranks import histograms

        return histograms(self.ranks, DRAWS + 1)

    def _table(self) -> pd.DataFrame:
        return self.z_scores.round(2)

    def _lines(self) -> list[str]:
        words = {"bias": ("too high", "too low"), "spread": ("too wide", "too narrow")}
        return [
            f"The posterior of {name} is {words[kind][int(z > 0)]} (z = {z:+.1f})."
            for (name, kind), z in self.z_scores.stack().items()
            if abs(z) > self.threshold
        ] or [
            f"The ranks of {self.ranks.shape[1]} quantities are uniform in {len(self.ranks)} fits."
        ]


@in_double
def calibration(
    model: Model,
    method: str,
    shape: tuple[int, int] = (8, 6),
    *,
    replicates: int = 100,
    steps: int = 256,
    seed: int = 0,
    missing: float = 0.25,
    progress: bool = True,
    **options: Any,
) -> CalibrationResult:
    """Fit data that are drawn from the model, and rank each true value among its posterior draws.

    If the posterior is right, the ranks are uniform (Talts and others, 2018). Unlike
    :func:`geweke` it runs the method from its own start, so it also fails a sampler that mixes too
    slowly, and an approximation that is too narrow. The quantities do not depend on how clusters
    are numbered: some cells' means, the log-likelihood, how often two rows or columns are together,
    and each site that is a single number.

    Parameters
    ----------
    model
        Any model but an ensemble.
    method : str
        One of its methods.
    shape : (int, int)
        Of the simulated matrices.
    replicates : int
        How many to fit. More detect smaller errors.
    steps : int
        A sampler's steps after its warm-up, which are thinned to 19 draws.
    seed : int
        The random seed.
    missing : float
        The share of cells to leave unobserved.
    progress : bool
        Show a progress bar over the fits.
    **options
        The method's own settings.

    Returns
    -------
    CalibrationResult
    """
    if isinstance(model, Ensemble):
        raise InputError("An ensemble does not observe the matrix. Test it with geweke.")
    replicates = check_count("replicates", replicates, LEAST_REPLICATES)
    steps, seed = check_count("steps", steps, DRAWS), check_seed(seed)
    model, blank = simulated(model, method, shape, replicates, missing, seed)
    chosen = model._method(method, options)
    entries, keys = (
        replace(blank.entries(), values=None),
        jax.random.split(jax.random.key(seed), replicates),
    )
    truths = prior_draws(blank.declaration.program, entries, blank.dataset.family, keys, blank.kept)
    truths = subset(truths, ~blank.structure.is_cut_short(truths))

    rng, ranks = np.random.default_rng(seed), []
    for i, x in enumerate(tqdm(truths["value"], "fits", disable=not progress)):
        target = observing(blank, x)
        length = steps if isinstance(chosen, Sampling) else None
        request = Request(method, int(rng.integers(2**31)), 1, length, options)
        runner = Runner(request, target.dataset.local("calibration"))
        with runner.clock.running():
            posterior, _, samples = chosen.resolved(target, request).run(target, runner)
        if not isinstance(draws := samples.draws if samples else posterior, Draws):
            sites = posterior.sample(DRAWS, request.seed)
            draws = target.draws({name: sites[name] for name in target.kept})
        found = _quantities(draws.only(np.linspace(0, len(draws) - 1, DRAWS).astype(int)), target)
        true = {name: truths[name][[i]] for name in target.kept}
        parts = blank.declaration.program, blank.dataset.family, blank.effects, blank.structure
        truth = _quantities(Draws(*parts, true, np.zeros(1, int)), target)
        ranks.append({name: _rank(rng, truth[name][0], each) for name, each in found.items()})

    table = pd.DataFrame(ranks).rename_axis(index="replicate", columns="quantity")
    centred = np.arange(DRAWS + 1) - DRAWS / 2
    scores = pd.DataFrame(
        {
            kind: (of(table - DRAWS / 2).mean() - of(centred).mean()) / of(centred).std()
            for kind, of in (("bias", np.positive), ("spread", np.square))
        }
    ) * np.sqrt(len(table))
    threshold = float(scipy.stats.norm.isf(FALSE_ALARMS / 2 / scores.size))
    return CalibrationResult(
        bool(scores.abs().max(axis=None) <= threshold), table, scores, threshold
    )


def _quantities(draws: Draws, target: Target) -> dict[str, Float[np.ndarray, " draws"]]:
    (rows, cols, x), shape = target.dataset.cells("calibration"), target.dataset.shape
    cells = [np.linspace(0, size - 1, CELLS).astype(int) for size in shape]
    names = (f"the mean of cell {i}, {j}" for i, j in zip(*cells, strict=True))
    found = dict(zip(names, draws.means(*cells), strict=True))
    found["the log-likelihood"] = draws.log_probs(rows, cols, x).sum(0)
    for axis, name in enumerate(draws.structure.membership_sites):
        if name is not None and shape[axis] > 1:
            pairs = np.triu_indices(shape[axis], 1)
            together = draws.structure.together(draws.values, axis, *pairs)
            found[f"the share of {AXES[axis]} pairs together"] = together.mean(1)
    single = [name for name, site in target.probed.items() if site.sampled and not site.shape]
    return found | {name: draws.values[name] for name in single}


def _rank(rng: np.random.Generator, truth: float, draws: Float[np.ndarray, " draws"]) -> int:
    tied = np.isclose(draws, truth, rtol=1e-12, atol=0)
    return int((~tied & (draws < truth)).sum() + rng.integers(tied.sum() + 1))
