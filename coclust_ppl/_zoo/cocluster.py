"""One call with nothing set."""

from typing import Any

import numpy as np

from coclust_ppl._data.columns import is_table
from coclust_ppl._data.dataset import Dataset, Surveyed
from coclust_ppl._data.evidence import TRIAL_CLUSTERS, Trials
from coclust_ppl._data.networks import as_linked, is_graph, looks_like_network
from coclust_ppl._data.parts import LocalParts
from coclust_ppl._data.settings import describe_family
from coclust_ppl._data.variables import described, transformed
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.searching import MANY_CELLS
from coclust_ppl._zoo.base import Model
from coclust_ppl._zoo.dpcc import DPCC
from coclust_ppl._zoo.profile import ProfileCC
from coclust_ppl._zoo.sbm import SBM
from coclust_ppl.inference.core.numerics import one_blas_thread
from coclust_ppl.inference.profile.search import ProfileObjective
from coclust_ppl.inference.profile.table import Table
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.models.errors import InputError, check_seed


def cocluster(data: Any, network: bool | None = None, seed: int = 0) -> Fit:
    """Find the block structure of a matrix, a table or a network, with nothing set.

    It chooses :class:`SBM` for a network, and otherwise :class:`DPCC` or :class:`ProfileCC` by
    their evidence, and fits it by the greedy search. The fit shows the most persistent level of
    its tree of clusters. Print it to see what was chosen, and why.

    Parameters
    ----------
    data : Matrix, DataFrame, array, sparse matrix or NetworkX graph
        The absent cells of a sparse matrix or a graph are zeros.
    network : bool, optional
        Whether the rows and the columns are the same nodes. By default they are in a graph, and in
        a square matrix that has the same names on both axes, or has none and is symmetric.
    seed : int
        The random seed.

    Returns
    -------
    Fit
        :meth:`Fit.levels` and :meth:`Fit.cut` go finer or coarser, and :meth:`Fit.sample` goes on
        to the posterior.

    Examples
    --------
    >>> import coclust_ppl as cc
    >>> fit = cc.cocluster(cc.datasets.planted_blocks())
    >>> fit.block_params["mean"].shape
    (4, 5)
    """
    if not isinstance(network, bool | np.bool_ | None):
        raise InputError(f"network must be True, False or None; got {network!r}.")
    seed, parts = check_seed(seed), LocalParts(matrix := as_linked(data), None)
    model: Model
    with one_blas_thread():
        if network or (network is None and (is_graph(data) or looks_like_network(matrix))):
            model, dataset = SBM()._bound(parts := SBM()._parts(matrix, None))  # type: ignore[assignment]
            reason = "its rows and its columns are the same nodes"
        else:
            model, dataset, reason = _by_evidence(Surveyed.of(parts, True, DPCC._abilities))
        starts = 4 if dataset.n_stored < MANY_CELLS else 2
        request = Request("greedy", seed, starts, None, {}, reason=reason)
        return model._answer(dataset, Runner(request, parts))._most_persistent()


def _by_evidence(surveyed: Surveyed) -> tuple[Model, Dataset, str]:
    """A grid, unless the matrix is a table whose columns are better taken one by one."""
    chooser = surveyed.chooser
    table = is_table(chooser.parts.matrix)
    grid = chooser.choose("auto", weighed=table)
    if table:
        model, dataset = ProfileCC(), ProfileCC()._of_survey(surveyed)
        gap = _evidence(dataset, chooser.trials) - grid.evidence
        if gap > 0:
            beaten = f"a grid of {describe_family(grid.family)}"
            return (
                model._sized(dataset),
                dataset,
                f"its evidence is {gap:,.0f} nats above that of {beaten}",
            )
    reason = (
        f"its evidence is {-gap:,.0f} nats above ProfileCC's"
        if table
        else "this is no table of variables"
    )
    return DPCC(), surveyed.under(grid), reason


def _evidence(dataset: Dataset, trials: Trials) -> float:
    """ProfileCC's, on the sample and in the bins that the grids were tried with."""
    (rows, cols), schema = trials.sample.at, dataset.schema
    # The grids have no point masses, and these say nothing of which structure suits.
    values, columns = described(dataset, point_masses=False)
    values, columns = values[np.ix_(rows, cols)], columns.take(cols)
    objective = transformed(
        ProfileObjective(Table(values, columns), AxisPrior(TRIAL_CLUSTERS), TRIAL_CLUSTERS),
        values,
        False,
    )
    found = objective.log_joint(objective.start(np.random.default_rng(0)))
    counts, real = (~np.isnan(values)).sum(0), columns.kind == "real"
    found += counts[real] @ (np.log(trials.bins) - schema.log_scale(cols))[real]
    # The cuts between an ordered column's levels were estimated, beyond its mean and variance.
    found -= (
        (np.maximum(columns.n_levels - 3, 0) * (columns.kind == "ordered")) @ np.log1p(counts) / 2
    )
    return float(found - trials.cost_of_units(real, held=False))
