"""A model's collapsed log joint as the search sees it, and the kernel that climbs it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.numerics import Opaque
from coclust_ppl.inference.core.variates import generator
from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.moves import TIE, log_odds, merged, reassigned, split
from coclust_ppl.inference.search.view import View, compact
from coclust_ppl.inference.structures.base import AXES, Clustering

# The rows' labels and the columns'.
Pair = tuple[Labels, Labels]

# A start has more clusters than are likely to be shown, since merging is easier than splitting.
FIRST_CLUSTERS, PASSES = 40, 4
# The usual tolerance on large data, and how much stricter it is with a step that adds clusters.
LOOSEST, GROWTH_COST = 0.01, 40


class Objective(ABC):
    """The data under one model."""

    # Those whose labels the moves change.
    axes: ClassVar[tuple[int, ...]] = (0, 1)

    @property
    @abstractmethod
    def together(self) -> Pair:
        """The labels of as few clusters as can be."""

    @abstractmethod
    def view(self, axis: int, labels: Pair) -> View:
        """Of the rows (0) or the columns (1), with all else as it is at these labels."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Pair:
        """First labels, which the prior allows."""

    @abstractmethod
    def only(self, axis: int, kept: Bool[np.ndarray, " size"]) -> Self:
        """With some of the rows (0) or columns (1)."""

    @abstractmethod
    def clustering(self, labels: Pair, finest: Pair) -> Clustering:
        """These labels and their blocks. Memberships are given the other axis's ``finest``."""

    @abstractmethod
    def log_joint(self, labels: Pair) -> float:
        """Of the data and both partitions."""

    def relabelled(self, labels: Pair, axis: int, z: Labels) -> Pair:
        """With new labels on one axis."""
        return (labels[0], z) if axis else (z, labels[1])

    def step(self, rng: np.random.Generator, labels: Pair, least: float) -> Pair:
        """Every move on each axis. Reassigning stops at gains below ``least``."""
        for axis in self.axes:
            view = self.view(axis, labels)
            z = split(view, merged(view, reassigned(view, labels[axis], PASSES, least)), rng)
            labels = self.relabelled(labels, axis, reassigned(view, z, 1))
        return labels

    def at_level(self, view: View, labels: Pair, axis: int, z: Labels) -> View:
        """The view that scores a coarser partition. It may differ in what is learnt."""
        return view

    def settled(self, view: View, labels: Pair, axis: int, z: Labels) -> Labels:
        """Another partition of one axis, with its items reassigned among the same clusters."""
        return reassigned(self.at_level(view, labels, axis, z), z, 5 * PASSES, fixed=True)

    def log_joint_at(self, labels: Pair, axis: int, z: Labels) -> float:
        """With another partition of one axis, and whatever follows from that."""
        return self.log_joint(self.relabelled(labels, axis, z))

    def memberships(self, labels: Pair, axis: int) -> Float[np.ndarray, "size clusters"]:
        """Each item's probability of each cluster, given all other labels."""
        odds = log_odds(self.view(axis, labels), z := labels[axis])
        return np.eye(z.max() + 1)[z] if odds is None else softmax(odds[:, :-1], 1)

    def placed(self, labels: Pair) -> tuple[Pair, list[Float[np.ndarray, "size clusters"]]]:
        """With the items at -1 in their likeliest clusters, and those items' memberships."""
        free, sizes, found = [z < 0 for z in labels], [z.max() + 1 for z in labels], []
        # Until then they are a cluster of their own, so that they change no other.
        rows, cols = (np.where(z < 0, n, z) for z, n in zip(labels, sizes, strict=True))
        labels = rows, cols
        for axis in self.axes:
            found.append(np.zeros((0, sizes[axis])))
            if free[axis].any():
                view, z = self.view(axis, labels), labels[axis].copy()
                odds: Any = log_odds(view, z)
                found[-1] = softmax(odds[free[axis], : sizes[axis]], 1)
                z[free[axis]] = found[-1].argmax(1)
                labels = self.relabelled(labels, axis, z)
        return labels, found


class State(NamedTuple):
    """``gain`` is what the last step added to the ``log_joint``, less for adding many clusters."""

    row_labels: Labels
    col_labels: Labels
    log_joint: Any
    gain: Any


@dataclass(frozen=True)
class Greedy(Kernel):
    """Coordinate ascent on the collapsed log joint, with merges and splits.

    That is the exact integrated classification likelihood of Côme and Latouche (2015). A start is
    done once a step gains less than ``tolerance`` times what its labels gain over one block.
    """

    tolerance: float = LOOSEST

    jit: ClassVar[bool] = False
    _traceable: ClassVar[bool] = True
    _name = "greedy"

    def prepare(self, entries: Any, family: Any) -> Opaque:
        """What it is given is an :class:`Objective`."""
        return Opaque((entries, entries.log_joint(entries.together)))

    def init(self, key: Any, data: Opaque) -> State:
        return self.start(generator(key), data.value[0])

    def step(
        self, key: Any, state: State, data: Opaque, temperature: Temperature
    ) -> tuple[Any, Info]:
        state = self.climbed(np.random.default_rng(np.asarray(key)), state, *data.value)
        return state, Info(state.log_joint)

    def to_sites(self, state: State, data: Opaque) -> Sites:
        return {f"{axis}_labels": state[i] for i, axis in enumerate(AXES)}

    def from_sites(self, sites: Sites, data: Opaque) -> State:
        rows, cols = (compact(np.asarray(sites[f"{axis}_labels"], int)) for axis in AXES)
        return State(rows, cols, data.value[0].log_joint((rows, cols)), np.inf)

    def start(self, rng: np.random.Generator, objective: Objective) -> State:
        labels = objective.start(rng)
        return State(*labels, objective.log_joint(labels), np.inf)

    def climbed(self, rng: np.random.Generator, state: State, objective: Any, base: float) -> State:
        """After one more step, unless it is done. ``base`` is the log joint of one block."""
        before = float(state.log_joint)
        if state.gain <= (least := max(self.tolerance * (before - base), TIE)):
            return state
        labels = objective.step(rng, (np.asarray(state[0]), np.asarray(state[1])), least / 4)
        if (found := objective.log_joint(labels)) < before:
            return state._replace(gain=np.float64(0))
        # Real data give ever more clusters that each say little, where planted ones say as much.
        growth = 1 - (state[0].max() + state[1].max() + 2) / (labels[0].max() + labels[1].max() + 2)
        return State(labels[0], labels[1], found, (found - before) / max(GROWTH_COST * growth, 1))

    def search(self, rng: np.random.Generator, objective: Objective, steps: int) -> State:
        """One start, outside a fit."""
        state, base = self.start(rng, objective), objective.log_joint(objective.together)
        for _ in range(steps):
            state = self.climbed(rng, state, objective, base)
        return state
