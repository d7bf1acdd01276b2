"""Aligning the draws of a user's model, whose symmetries are known only to its log joint.

Swapping two clusters' numbers must leave the log joint as it is. The fewest axes and label sites
that have to follow the swap are found by trying them on some draws. Clusters that no swap leaves
alone, as under ordered means or unequal priors, keep their numbers.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro import handlers
from scipy.sparse.csgraph import connected_components

from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.common.program import Program, log_densities, trace_at
from coclust_ppl.inference.core.numerics import in_double, stack
from coclust_ppl.inference.structures.base import (
    AXES,
    Dims,
    Indices,
    Order,
    Site,
    Values,
    matching,
    n_draws,
    permuted,
    relabelled,
    subset,
)
from coclust_ppl.models import Entries

# The draws on which a swap is tried, and the most sets of parts that are tried for one swap.
TRIAL_DRAWS, MOST_TRIALS = 8, 1024
ROUNDING = 1e-9


class Part(NamedTuple):
    """An axis of a site; or with None, the values of a site of labels."""

    site: str
    axis: int | None


@in_double
def aligned(draws: Draws, entries: Entries, sites: dict[str, Site]) -> Draws:
    """The draws numbered like their reference draws, with the axes that follow the labels named.

    They keep their ``raw`` values, from which alone they predict.
    """
    model = Evaluated(draws.program, jax.device_put(entries), draws.family)
    values, structure = draws.values, draws.structure
    latent = {name: sites[name] for name in values if sites[name].sampled}
    some = _trials(model, values, latent)
    dims: Dims = dict(structure.dims)
    moved: set[Part] = set()
    for axis, name in enumerate(structure.membership_sites):
        n_clusters = structure.n_clusters[axis]
        if name is None or n_clusters == 1:
            continue
        leader = Part(name, None if values[name].ndim == 2 else 1)
        if leader in moved:
            continue
        others = [x for x in _parts(latent, n_clusters) if x.site != name and x not in moved]
        parts, groups = Search(model, some, n_clusters).symmetry(leader, others)
        moved |= {*parts}
        derived = _following(model, some, parts, n_clusters, {*values} - {*latent})
        shared = axis == 0 and structure.membership_sites[1] in {x.site for x in parts}
        dims = _named(dims, [*parts, *derived], axis, shared)
        values = _renumbered(values, parts, _order(draws, axis, groups))
    changed = any(values[name] is not draws.values[name] for name in latent)
    if changed and len(latent) < len(values):
        values = values | model.recorded(values, tuple({*values} - {*latent}))
    return replace(draws, values=values, raw=draws.values, structure=replace(structure, dims=dims))


@dataclass(frozen=True)
class Evaluated:
    """A program on its data, at given draws."""

    program: Program
    entries: Entries
    family: Any

    def terms(self, draws: Values) -> dict[str, Float[np.ndarray, " draws"]]:
        """Each site's log density. Outside its support that is minus infinity."""
        return stack([self._at(draws, i, ())[0] for i in range(n_draws(draws))])

    def recorded(self, draws: Values, names: tuple[str, ...]) -> Values:
        """These deterministic sites."""
        names = tuple(sorted(names))
        return stack([self._at(draws, i, names)[1] for i in range(n_draws(draws))])

    @in_double
    def _at(self, draws: Values, i: int, names: tuple[str, ...]) -> Any:
        return _evaluate(self.program, names, self.entries, self.family, subset(draws, i))


@jax.jit(static_argnums=(0, 1))
def _evaluate(
    program: Program, names: tuple[str, ...], entries: Entries, family: Any, draw: dict[str, Array]
) -> tuple[dict[str, Array], dict[str, Array]]:
    # Draws do not keep the sites of single entries, so any that cannot be summed out are seeded.
    seeded: Any = handlers.seed(program, 0)
    trace = trace_at(seeded, entries, family, draw)
    if names:
        return {}, {name: jnp.asarray(trace[name]["value"]) for name in names}
    terms = log_densities(trace)
    for name in draw.keys() & terms.keys():
        terms[name] = jnp.where(trace[name]["fn"].support(draw[name]).all(), terms[name], -jnp.inf)
    return terms, {}


@dataclass(frozen=True)
class Search:
    """For the symmetry of one site of labels or weights."""

    model: Evaluated
    draws: Values
    n_clusters: int

    def symmetry(self, leader: Part, others: list[Part]) -> tuple[list[Part], list[Indices]]:
        """What follows the ``leader``, and the groups of clusters that may swap their numbers."""
        before, indexed = self.model.terms(self.draws), None
        subsets = (x for n in range(len(others) + 1) for x in itertools.combinations(others, n))
        for followers in itertools.islice(subsets, MOST_TRIALS):
            parts = [leader, *followers]
            kept = {
                pair: self._kept(before, parts, pair)
                for pair in itertools.pairwise(range(self.n_clusters))
            }
            if any(x == before.keys() for x in kept.values()):
                return parts, self._groups(before, parts)
            if indexed is None and all("value" in x for x in kept.values()):
                indexed = parts
        # These are the clusters' own parameters, although the prior tells the clusters apart.
        return indexed or [leader], []

    def _groups(self, before: Values, parts: list[Part]) -> list[Indices]:
        swaps = np.zeros((self.n_clusters,) * 2, bool)
        for pair in itertools.combinations(range(self.n_clusters), 2):
            group = connected_components(swaps, directed=False)[1]
            if group[pair[0]] != group[pair[1]]:
                swaps[pair] = self._kept(before, parts, pair) == before.keys()
        n_groups, group = connected_components(swaps, directed=False)
        return [np.flatnonzero(group == i) for i in range(n_groups)]

    def _kept(self, before: Values, parts: list[Part], pair: tuple[int, int]) -> set[str]:
        """The sites whose log density the swap leaves as it is."""
        order = np.tile(np.arange(self.n_clusters), (n_draws(self.draws), 1))
        order[:, pair] = pair[::-1]
        after = self.model.terms(_renumbered(self.draws, parts, order))
        return {name for name, x in before.items() if _same(after[name], x)}


def _trials(model: Evaluated, draws: Values, latent: dict[str, Site]) -> Values:
    """Some draws, most with random labels: clusters of one size, or empty ones, swap too easily."""
    trials = subset(draws, np.linspace(0, n_draws(draws) - 1, TRIAL_DRAWS).astype(int))
    rng = np.random.default_rng(0)
    for name, site in latent.items():
        for i in range(2, TRIAL_DRAWS) if site.options else ():
            shares = rng.dirichlet(np.ones(site.options))
            trials[name][i] = rng.choice(site.options, site.shape, p=shares)
    derived = tuple(draws.keys() - latent.keys())
    return trials | (model.recorded(trials, derived) if derived else {})


def _same(x: np.ndarray, y: np.ndarray) -> bool:
    return np.allclose(x, y, ROUNDING, ROUNDING)


def _parts(sites: dict[str, Site], n_clusters: int) -> list[Part]:
    """All that are as long as the clusters are many."""
    parts = [Part(name, None) for name, site in sites.items() if site.options == n_clusters]
    for name, site in sites.items():
        axes = enumerate(zip(site.shape, site.plates, strict=True))
        parts += [Part(name, i) for i, (n, plate) in axes if n == n_clusters and plate not in AXES]
    return parts


def _renumbered(draws: Values, parts: list[Part], order: Order) -> Values:
    if (order == np.arange(order.shape[1])).all():
        return draws
    draws = dict(draws)
    for name, axis in parts:
        x = draws[name]
        if axis is None:
            draws[name] = relabelled(x.reshape(len(x), -1), order).reshape(x.shape).astype(x.dtype)
        else:
            draws[name] = permuted(x, order, axis + 1)
    return draws


def _order(draws: Draws, axis: int, groups: list[Indices]) -> Int[np.ndarray, "draws clusters"]:
    """Each draw's, which matches clusters only within their group."""
    structure, reference = draws.structure, draws.reference
    if len(groups) == 1:
        return structure.orders(draws.values, reference[0], reference)[structure.axes[axis]]
    order = np.tile(np.arange(structure.n_clusters[axis]), (len(draws), 1))
    for group in (x for x in groups if len(x) > 1):
        memberships = structure.memberships(draws.values, axis)[..., group].astype(np.float32)
        order[:, group] = group[matching([memberships], len(group), reference[0], reference)]
    return order


def _following(
    model: Evaluated, draws: Values, parts: list[Part], n_clusters: int, names: set[str]
) -> list[Part]:
    """The axes of these deterministic sites that are permuted when the parts are."""
    if not names:
        return []
    order = np.tile(np.roll(np.arange(n_clusters), 1), (n_draws(draws), 1))
    found: list[Part] = []
    for name, after in model.recorded(_renumbered(draws, parts, order), (*names,)).items():
        axes = [Part(name, i) for i, n in enumerate(after.shape[1:]) if n == n_clusters]
        subsets = (x for n in range(len(axes) + 1) for x in itertools.combinations(axes, n))
        matches = (x for x in subsets if _same(_renumbered(draws, [*x], order)[name], after))
        found += next(matches, ())
    return found


def _named(dims: Dims, parts: list[Part], axis: int, shared: bool) -> Dims:
    """A site's first such axis is that of the clusters. If rows and columns share their clusters,
    its second is the columns'.
    """
    dims = dict(dims)
    for site in {x.site for x in parts}:
        names = list(dims[site])
        second = "col_cluster" if shared else f"{AXES[axis]}_cluster_2"
        axes = sorted(x.axis for x in parts if x.site == site and x.axis is not None)
        for at, name in zip(axes, (f"{AXES[axis]}_cluster", second), strict=False):
            names = [f"{site}_dim_{i}" if x == name else x for i, x in enumerate(names)]
            names[at] = name
        dims[site] = tuple(names)
    return dims
