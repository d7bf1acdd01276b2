"""From a request for ``"gibbs"`` to a run of the mixed-membership sampler."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from coclust_ppl._dataset import Dataset
from coclust_ppl._grid import Grid, StartOptions
from coclust_ppl._history import History
from coclust_ppl._parts import LocalParts
from coclust_ppl._request import Request
from coclust_ppl._samples import Samples
from coclust_ppl._sampling import doubling, sample
from coclust_ppl._target import Declaration, Target
from coclust_ppl.inference.alignment import AXES, Values
from coclust_ppl.inference.dirichlet import Memberships
from coclust_ppl.inference.draws import Draws
from coclust_ppl.inference.effects import Margins
from coclust_ppl.inference.gibbs import SUMS, Gibbs
from coclust_ppl.inference.mixture import Mixture
from coclust_ppl.inference.plan import Plan
from coclust_ppl.inference.posterior import stack
from coclust_ppl.inference.precision import in_double
from coclust_ppl.inference.problem import Problem
from coclust_ppl.inference.responsibilities import expected_sums
from coclust_ppl.inference.sweep import Blocks
from coclust_ppl.models.errors import check_count
from coclust_ppl.models.families.base import Params

# Entries times clusters times sweeps that a chain may take when it stops by itself.
MOST_WORK = 1.5e9
# Predictions average as many draws as keep this many blocks, from 128 to 2048.
BLOCKS_AVERAGED = 16_384


@dataclass(frozen=True)
class Options(StartOptions):
    warmup: Any = None


@in_double
def prepare(
    dataset: Dataset, grid: Grid, options: StartOptions, warmup: int
) -> tuple[Gibbs, Problem, Margins]:
    """The kernel and its data."""
    hold = min(5, warmup // 2), min(100, warmup // 2)
    kernel = Gibbs(grid.concentration is None, hold, options.initialiser(dataset, tied=False))
    known = options.known(dataset, grid)
    parts = LocalParts(dataset.held("method='gibbs'"), None)
    return kernel, *grid.problem(dataset, parts, known, 0.5, list_zeros=True)


@in_double
def gibbs(
    declaration: Declaration, dataset: Dataset, grid: Grid, request: Request
) -> tuple[Mixture, History, Samples]:
    """Run the chains. Predictions average the exact predictive given each draw's choices."""
    options = request.settings(Options)
    most = doubling(MOST_WORK / (dataset.n_observed * sum(grid.n_clusters)), 32_768)
    warmup = min(most, 500) if options.warmup is None else options.warmup
    plan = Plan(most, warmup=check_count("warmup", warmup, least=0))
    grid.require_memory(dataset, dataset.n_observed, kept=3 * 128 * request.chains)
    kernel, problem, margins = prepare(dataset, grid, options, warmup)

    target, used = Target(declaration, dataset, margins), options.used(dataset, grid)
    samples, sums, history = sample(target, request, kernel, problem, plan, used, SUMS)
    total, wanted = (
        len(samples.draws),
        np.clip(BLOCKS_AVERAGED // np.prod(grid.n_clusters), 128, 2048),
    )
    chosen = np.linspace(0, total - 1, min(total, int(wanted))).astype(int)
    values = {name: x[chosen] for name, x in (samples.draws.values | sums).items()}
    return mixture_of(values, problem, margins, np.arange(len(chosen))), history, samples


def mixture_of(values: Values, problem: Problem, margins: Margins, shown: np.ndarray) -> Mixture:
    """The mixture with one part for each draw of the sites and the ``SUMS``."""
    n_parts = len(values["block_stats"])

    def repeated(x: Any) -> Any:
        return np.repeat(np.asarray(x)[None], n_parts, 0)

    rows, cols = (
        Memberships._make(
            [
                values[f"{name}_counts"],
                values.get(f"{name}_concentration", repeated(axis.concentration)),
            ]
        )
        for name, axis in zip(AXES, (problem.rows, problem.cols), strict=True)
    )
    family = jax.tree.map(repeated, problem.family)
    family = family._with(**{name: values[name] for name in family.shared()})
    return Mixture(rows, cols, Blocks._make([family, values["block_stats"]]), margins, shown)


@in_double
def summed(draws: Draws, dataset: Dataset, grid: Grid) -> Mixture:
    """Generic draws as a mixture, by summing the entries' responsibilities under each."""
    parts = LocalParts(dataset.held("extend"), None)
    problem, margins = grid.problem(dataset, parts, None, 0.5, list_zeros=True)
    sums = [
        _sums(problem, {name: x[i] for name, x in draws.values.items()}) for i in range(len(draws))
    ]
    return mixture_of(
        draws.values | dict(zip(SUMS, stack(sums), strict=True)), problem, margins, draws.shown
    )


@jax.jit
def _sums(problem: Problem, draw: Params) -> tuple[Any, ...]:
    family = problem.family._with(**{name: draw[name] for name in problem.family.shared()})
    logits = jnp.log(draw["row_weights"]), jnp.log(draw["col_weights"]), family.natural(draw)
    return problem.shards.total(expected_sums, family, problem.effects, *logits)[:3]
