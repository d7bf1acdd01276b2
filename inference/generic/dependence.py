"""Which terms of the log joint each label bears on, found by changing labels and looking.

What is found decides only how labels are proposed. A Metropolis test against the whole log joint
follows, so a dependence that no trial shows costs speed, and not correctness.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from coclust_ppl.inference.common.program import ENTRIES, Program
from coclust_ppl.inference.core.statistics import as_arrays
from coclust_ppl.inference.generic.density import Density, Latent, Point, point_at, terms_at
from coclust_ppl.models import Entries

TRIALS = 32
# The trials' continuous sites have standard deviations in this range.
SPREADS = 0.25, 8.0
ROWS, COLS, BOTH = (0,), (1,), (0, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Labels:
    """A site of labels, as slices (its layers or bits) that each have one label for every item.

    Attributes
    ----------
    axis : int
        The site's axis of items.
    sides : tuple of int
        An entry depends on no item but its row (0), its column (1), or those two. It is empty if
        an entry may depend on any.
    term_axes : tuple of (str, int), or None
        If the items are independent given all else: the axis of items in each term that has one,
        apart from the entries'.
    touching : int array or None
        If they are not: each item's entries, padded with -1. With None, all entries are needed.
    free : int array or None
        The items that a sweep draws, if not all.
    """

    site: Latent = field(metadata={"static": True})
    axis: int = field(metadata={"static": True})
    sides: tuple[int, ...] = field(metadata={"static": True})
    term_axes: tuple[tuple[str, int], ...] | None = field(metadata={"static": True})
    touching: Int[Array, "items most"] | None = None
    free: Int[Array, " some"] | None = None

    @property
    def drawn(self) -> Int[Array, " some"]:
        return jnp.arange(self.n_items) if self.free is None else self.free

    @property
    def independent(self) -> bool:
        return self.term_axes is not None

    @property
    def n_items(self) -> int:
        return (self.site.shape or (1,))[self.axis]

    @property
    def n_slices(self) -> int:
        return math.prod(self.site.shape) // self.n_items

    def slices(self, x: Any) -> Int[Array, "slices items"]:
        """The site's value, by slice."""
        return x.reshape(self.site.shape or (1,)).swapaxes(self.axis, -1).reshape(-1, self.n_items)

    def value(self, slices: Any) -> Any:
        """The inverse of ``slices``."""
        shape = list(self.site.shape or (1,))
        shape[self.axis], shape[-1] = shape[-1], shape[self.axis]
        return slices.reshape(shape).swapaxes(self.axis, -1).reshape(self.site.shape)

    def owners(self, density: Density, name: str, term: Array) -> Int[Array, "..."] | None:
        """For independent items, the one to which each element of a term belongs, if any does."""
        if name == ENTRIES:
            return (density.observed.rows, density.observed.cols)[self.sides[0]]
        axis = dict(self.term_axes or ()).get(name)
        return None if axis is None else jnp.indices(term.shape)[axis]

    def by_item(self, density: Density, terms: dict[str, Array]) -> Float[Array, " items"]:
        """The sum of each independent item's terms."""
        sums = jnp.zeros(self.n_items)
        for name, term in terms.items():
            if (owners := self.owners(density, name, term)) is not None:
                sums = sums.at[owners].add(term)
        return sums


class Problem(NamedTuple):
    """A generic kernel's ``data``. NUTS may be kept to some ``free`` continuous elements."""

    density: Density
    labels: tuple[Labels, ...]
    free: Int[Array, " some"] | None = None

    @staticmethod
    def of(program: Program, observed: Any, family: Any) -> "Problem":
        """With each site of labels examined."""
        density = Density.of(program, jax.device_put(observed), as_arrays(family))
        return Problem(density, tuple(_examined(density, x) for x in density.sites("label")))


def random_point(rng: np.random.Generator, density: Density, spread: float) -> Point:
    """Normal continuous sites, uniform labels, and redrawn sites from their prior."""
    point: Point = {x.name: rng.normal(0, spread, x.shape) for x in density.sites("continuous")}
    point |= {x.name: rng.integers(x.n_options, size=x.shape) for x in density.sites("label")}
    if redrawn := tuple(site.name for site in density.sites("redrawn")):
        point |= point_at(rng.integers(2**32, size=2, dtype=np.uint32), density, {}, redrawn)
    return point


def _examined(density: Density, site: Latent) -> Labels:
    """The quickest arrangement that the trials allow."""
    axes = [axis for axis, size in enumerate(site.shape) if size in density.observed.shape]
    found = [_along(density, site, axis) for axis in axes] or [Labels(site, 0, (), None)]
    return max(found, key=lambda x: (x.independent, x.touching is not None, x.n_items))


def _along(density: Density, site: Latent, axis: int) -> Labels:
    n_items, entries = site.shape[axis], density.observed
    ends = [np.asarray(x) for x in (entries.rows, entries.cols)] if _has_entries(density) else []
    sides = [x for x in (ROWS, COLS, BOTH) if ends and all(entries.shape[i] == n_items for i in x)]
    # What each term may still belong to: the items along one of its axes, or no item.
    axes: dict[str, list[int | None]] = {}
    for moved, changes in _trials(density, site, axis):
        for name, changed in changes.items():
            if name == ENTRIES:
                stray = np.flatnonzero(changed)
                sides = [x for x in sides if np.any([moved[ends[i][stray]] for i in x], 0).all()]
                continue
            possible = [*(i for i, size in enumerate(changed.shape) if size == n_items), None]
            axes[name] = [
                i
                for i in axes.get(name, possible)
                if not (changed if i is None else changed.compress(~moved, i)).any()
            ]
    found = sides[0] if sides else ()
    if all(axes.values()) and (len(found) == 1 or not ends):
        term_axes = tuple((name, x[0]) for name, x in axes.items() if x[0] is not None)
        return Labels(site, axis, found, term_axes)
    touching = _touching([ends[i] for i in found], n_items) if found else None
    if touching is not None and not _takes_any_entries(density, touching):
        touching = None
    return Labels(site, axis, found, None, jax.device_put(touching))


def _has_entries(density: Density) -> bool:
    return isinstance(density.observed, Entries)


def _trials(
    density: Density, site: Latent, axis: int
) -> Iterator[tuple[Bool[np.ndarray, " items"], dict[str, Bool[np.ndarray, "..."]]]]:
    """Some items whose labels were drawn again, and the elements of each term that changed."""
    rng = np.random.default_rng(0)
    for trial, spread in enumerate(np.geomspace(*SPREADS, TRIALS)):
        point = random_point(rng, density, spread)
        other = point[site.name]
        # Every other trial starts with all items in one cluster, as the updates evaluate them.
        first = rng.integers(site.n_options, size=site.shape if trial % 2 else ())
        moved = rng.random(site.shape[axis]) < 0.5
        mask = np.expand_dims(moved, [i for i in range(len(site.shape)) if i != axis])
        before, after = (
            terms_at(density, point | {site.name: np.where(mask & changing, other, first)})
            for changing in (False, True)
        )
        yield moved, {name: _differ(before[name], after[name]) for name in before}


def _differ(first: Any, second: Any) -> Bool[np.ndarray, "..."]:
    return ~np.isclose(np.asarray(first), np.asarray(second), 1e-11, 1e-13, equal_nan=True)


def _touching(ends: list[np.ndarray], n_items: int) -> Int[np.ndarray, "items most"]:
    n_entries = len(ends[0])
    pairs = np.unique([x.astype(int) * n_entries + np.arange(n_entries) for x in ends])
    items, at = np.divmod(pairs, n_entries)
    place = np.arange(len(items)) - np.searchsorted(items, items)
    table = np.full((n_items, place.max() + 1), -1, np.int32)
    table[items, place] = at
    return table


def _takes_any_entries(density: Density, touching: Int[np.ndarray, "items most"]) -> bool:
    """Whether an item's entries have the same terms on their own as among all the others."""
    if any("entry" in site.plates for site in density.latents):
        return False
    rng = np.random.default_rng(0)
    for at in rng.choice(touching, TRIALS):
        point = random_point(rng, density, 1.0)
        whole, part = terms_at(density, point), _terms_on(density, at, point)
        whole[ENTRIES] = np.asarray(whole[ENTRIES])[at]
        if any(_differ(whole[name], part[name]).any() for name in whole):
            return False
    return True


_terms_on = jax.jit(lambda density, at, point: density.on(at).terms(point))
