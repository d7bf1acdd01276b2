"""What the search's moves need to know of one axis, while the other's labels are held."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.prior import AxisPrior

Points = Float[np.ndarray, "size rank"]
Some = Int[np.ndarray, " some"]

# A pass takes exact marginal likelihoods, where it could take their slopes or a short list, if
# that costs no more than this many log gammas.
EXACT_WORK = 150_000


class Clusters(ABC):
    """A partition's clusters, as they merge."""

    # Whether a merge changes the gains of other pairs, as it does a little in a network.
    coupled = False

    @abstractmethod
    def gains(self, first: Some, second: Some) -> Float[np.ndarray, " some"]:
        """What the log marginal likelihood would gain by merging each pair."""

    @abstractmethod
    def merge(self, kept: int, gone: int) -> None:
        """Clusters keep their numbers."""

    def guesses(self, some: Some) -> Float[np.ndarray, "some clusters"] | None:
        """Cheap estimates of their gains with every cluster, if the exact ones cost too much."""
        return None


@dataclass(eq=False)
class View(ABC):
    """Labels number the clusters from 0 with no gaps.

    Items that are close in ``points`` are probably together. ``ranks`` is the order in which they
    are dealt random numbers. Items of different ``kinds`` share no cluster.
    """

    prior: AxisPrior
    points: Points
    ranks: Labels
    kinds: Labels | None

    @abstractmethod
    def log_likelihood(self, z: Labels) -> float:
        """With the blocks' parameters integrated out."""

    @abstractmethod
    def gains(self, z: Labels) -> Float[np.ndarray, "size clusters+1"] | None:
        """Each item's log predictive in each cluster, and lastly in a new one; or an estimate.

        None means that items do not move one by one.
        """

    @abstractmethod
    def clusters(self, z: Labels) -> Clusters:
        """Ready to merge."""

    def log_joint(self, z: Labels) -> float:
        """Without the other axis's prior."""
        return self.log_likelihood(z) + self.log_prior(z)

    def log_prior(self, z: Labels) -> float:
        return self.prior.log_prob(np.bincount(shared_labels(z, self.kinds)))

    def kinds_of(self, z: Labels) -> Labels:
        """Each cluster's kind."""
        kinds = np.zeros(z.max() + 1, int)
        kinds[z] = 0 if self.kinds is None else self.kinds
        return kinds

    def noise(self, rng: np.random.Generator) -> Float[np.ndarray, " size"]:
        """A uniform number for each item."""
        return rng.random(len(self.ranks))[self.ranks]


def compact(z: Labels) -> Labels:
    """With no gaps in the numbering."""
    return (np.cumsum(np.bincount(z) > 0) - 1)[z]


def by_size(z: Labels, kinds: Labels | None = None) -> Labels:
    """Numbered kind by kind, from the largest cluster. No cluster has two kinds."""
    kinds = np.zeros(len(z), int) if kinds is None else kinds
    z = compact(kinds * (width := int(z.max()) + 1) + z)
    own = np.zeros(z.max() + 1, int)
    own[z] = kinds * width
    return np.argsort(np.lexsort((-np.bincount(z), own)))[z]


def shared_labels(z: Labels, kinds: Labels | None) -> Labels:
    """As the models have them: the kinds use the same labels, in the way that is likeliest."""
    if kinds is None:
        return z
    z, first = by_size(z, kinds), np.full(kinds.max() + 1, len(z))
    np.minimum.at(first, kinds, z)
    return z - first[kinds]


def totals(z: Labels, each: np.ndarray, n_clusters: int | None = None) -> np.ndarray:
    """The sum of the items' arrays in each cluster."""
    parts = np.ones(len(z)), z, np.arange(len(z) + 1)
    members = sparse.csc_array(parts, (n_clusters or z.max() + 1, len(z)))
    return (members @ each.reshape(len(z), -1)).reshape(members.shape[0], *each.shape[1:])


def pieces(length: int, numbers_each: int) -> Iterator[Any]:
    """Slices that each make arrays of a modest size."""
    step = max(2**20 // max(numbers_each, 1), 1)
    return (slice(start, start + step) for start in range(0, max(length, 1), step))
