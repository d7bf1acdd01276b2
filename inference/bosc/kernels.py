"""The two hand-derived methods for overlapping blocks, and their moves on whole blocks."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from coclust_ppl.inference.bosc import sweep
from coclust_ppl.inference.bosc.m_step import Cells, maximise, rate_logits, typical_parameters
from coclust_ppl.inference.bosc.search import SMALL, Candidate, ranked, search, search_within
from coclust_ppl.inference.bosc.sweep import OFF, Field, State, Sweep
from coclust_ppl.inference.common.partitions import Outgrown
from coclust_ppl.inference.common.starts import k_means
from coclust_ppl.inference.core.compiling import jitted
from coclust_ppl.inference.core.driver import advance, draw
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.variates import generator
from coclust_ppl.inference.structures.base import AXES, Values
from coclust_ppl.models import Entries
from coclust_ppl.models._bosc import finite_natural, rate_priors
from coclust_ppl.models.families import Family

START_REPAIRS = 3

# A block must be e^3, about 20, times as probable as its absence.
MARGIN = 3.0
# A cold sweep takes each bit's better value.
COLD = 1e-3
# Candidates are tried from this far below even odds, since the search ignores covered cells.
LENIENCE = 10.0
# On large data moves are rationed, and blocks with these odds are added in batches.
SURE = 50.0


# Once blocks hold this share of the cells, the rest are scraps, and the search covers them all.
CROWDED = 0.5


class EmState(NamedTuple):
    """Where the next E-step begins, and the last one's samples under the new parameters."""

    last: State
    samples: list[State]
    begun: Any


@dataclass(frozen=True, kw_only=True)
class Blockwise(Kernel):
    """What both methods share: their data, and their starts.

    If the truncation level ``grows``, filling it raises ``Outgrown``.
    """

    n_blocks: int = 1
    buffet: bool = field(default=False, compare=False)
    start: str = "blocks"
    grows: bool = field(default=False, compare=False)

    def prepare(self, entries: Entries, family: Family) -> Field:
        cells = map(np.asarray, (entries.rows, entries.cols, np.asarray(entries.values, float)))
        return Field.of(cells, entries.shape, family, rate_priors(self.n_blocks, self.buffet))

    def _start(self, key: Array, data: Field) -> State:
        builder = self._builder(key, data)
        return builder.block_by_block() if self.start == "blocks" else builder.k_means()

    def _builder(self, key: Array, data: Field) -> "Builder":
        return Builder(key, data, self.n_blocks, self.grows and self.start == "blocks")


@dataclass(frozen=True)
class GibbsEm(Blockwise):
    """Moves, an annealed Gibbs E-step and an M-step (Fu and Banerjee, 2009, 3.1 and 3.2).

    The objective is the mean over the E-step's samples of the sweep's objective.
    """

    moves: bool
    temperature: float
    factor: float
    interval: int
    samples: int
    jit: ClassVar[bool] = False
    tempers: ClassVar[None] = None
    _name = "bosc-gibbs-em"

    def init(self, key: Array, data: Field) -> EmState:
        """The start."""
        return self._from(self._start(key, data), np.False_)

    def step(
        self, key: Array, state: EmState, data: Field, temperature: Temperature
    ) -> tuple[EmState, Info]:
        """One iteration."""
        last, samples, objectives = state.last, [], []
        if self.moves and state.begun:
            last = self._builder(jax.random.fold_in(key, 2**31), data).improve(last)
        if len(schedule := self.schedule()):
            last = advance(Sweep(), key, last, data, 0, schedule)[0]
        for i in range(self.samples):
            last, trace, *_ = advance(Sweep(), key, last, data, len(schedule) + i, np.ones(1))
            samples.append(last)
            objectives.append(trace)
        last = maximise(Cells(data), samples, iterations=20)
        samples = [each._replace(params=last.params, logits=last.logits) for each in samples]
        return state._replace(last=last, samples=samples, begun=np.True_), Info(np.mean(objectives))

    def to_sites(self, state: EmState, data: Field) -> Sites:
        return draw(Sweep(), state.last, data)

    def from_sites(self, sites: Sites, data: Field) -> EmState:
        return self._from(Sweep().from_sites(sites, data), np.True_)

    def _from(self, state: State, begun: np.bool_) -> EmState:
        return EmState(state, [state] * self.samples, begun)

    def schedule(self) -> Float[np.ndarray, " sweeps"]:
        """The temperatures above 1: the first, times ``factor`` every ``interval`` sweeps."""
        n_levels = math.ceil(math.log(self.temperature) / -math.log(self.factor))
        return np.repeat(self.temperature * self.factor ** np.arange(n_levels), self.interval)


@dataclass(frozen=True)
class Gibbs(Blockwise, Sweep):
    """The sweep (Fu and Banerjee, 2009, equations 8 and 9) with the parameters sampled too."""

    learn: bool = True

    _name = "bosc-gibbs"

    def init(self, key: Array, data: Field) -> State:
        """The start, with some moves, which the sweeps could not make themselves."""
        state = self._start(key, data)
        for i in range(START_REPAIRS * (self.start == "blocks")):
            state = self._builder(jax.random.fold_in(key, i), data).improve(state)
        return state


def place(key: Array, data: Field, sites: Values) -> Values:
    """Bits for the free rows and columns, given one draw's parameters and the others' bits."""
    state = jax.device_get(
        advance(Sweep(), key, Sweep().from_sites(sites, data), data, 0, np.ones(6))[0]
    )
    return {f"{axis}_bits": bits for axis, bits in zip(AXES, state.members(), strict=True)}


class Scored(NamedTuple):
    """A state, its penalised log-likelihood, and how much each block adds to that."""

    state: State
    score: float
    worth: Float[np.ndarray, " blocks"]

    @property
    def live(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.worth))


class Builder:
    """The moves, for one chain on one data set."""

    def __init__(self, key: Array, data: Field, n_blocks: int, grows: bool = False) -> None:
        self.cells, self.data, self.n_blocks, self.key = Cells(data), data, n_blocks, key
        self.rng, self.grows = generator(key), grows
        self.batch = math.ceil((len(self.cells.values) / SMALL) ** 2)
        self.tries = math.ceil(3 / self.batch)

    def block_by_block(self) -> State:
        """The default start: add the best block that can be found until none helps."""
        members = [np.zeros((size, self.n_blocks), bool) for size in self.data.shape]
        stats = np.tile(self.cells.stats.sum(0)[:-1], (self.n_blocks + 1, 1))
        return self.grow(self.scored(self._state(members, stats)), self.n_blocks, patience=3).state

    def k_means(self) -> State:
        """The paper's start: parameters from k-means on the values, and random bits."""
        values, stats = self.cells.values[:, None], self.cells.stats[:, :-1]
        centres = k_means(
            self.rng, self.rng.permutation(values)[:5000] - values.mean(), self.n_blocks
        )
        labels = np.abs(values - values.mean() - centres.T).argmin(1)
        sums = np.stack([np.bincount(labels, x, self.n_blocks) for x in stats.T], 1)
        members = [self.rng.random((size, self.n_blocks)) < 0.5 for size in self.data.shape]
        return self._state(members, np.vstack([sums, stats.sum(0)]))

    def improve(self, state: State) -> State:
        """Drop useless blocks, revive dead ones, and try to merge, separate and replace."""
        best = self.polish(state, rounds=1)
        for axis in self._rationed([0, 1]):
            best = self.widen(best, axis)
        best = self.thin(self.grow(best, self.n_blocks, patience=1))
        for pick in self._rationed([self._alike, self._any]):
            if len(best.live):
                chosen = pick(best)
                trial = self.polish(self._without(best.state, chosen), rounds=1)
                trial = self.grow(trial, len(chosen) + 3, patience=1)
                best = max(best, trial, key=lambda each: each.score)
        return best.state

    def grow(self, best: Scored, most: int, patience: int) -> Scored:
        """Add up to ``most`` blocks, giving up after ``patience`` fruitless searches in a row."""
        failures, limit = 0, min(len(best.live) + most, self.n_blocks)
        while len(best.live) < limit and failures < patience:
            failures += 1
            for candidate in _distinct(self._search(best.state), self.tries):
                trial = self._with(best.state, candidate)
                for _ in range(min(self.batch, limit - len(best.live)) - 1):
                    found = self._search(trial)
                    if not found or found[0].odds < SURE:
                        break
                    trial = self._with(trial, found[0])
                if (polished := self.polish(trial)).score > best.score + 1:
                    best, failures = polished, 0
                    break
        if self.grows and len(best.live) == self.n_blocks:
            raise Outgrown
        return best

    def widen(self, best: Scored, axis: int) -> Scored:
        """Put rows and columns in every block that part of them fits; sweeps remove the excess.

        A row or column in several overlapping blocks can fit worse in any one than in none.
        """
        state, cells = jax.device_get(best.state), self.cells
        members, natural = state.members(), np.asarray(_natural(self.data.family, state.params))
        own, other = (cells.rows, cells.cols)[:: 1 - 2 * axis]
        for k in best.live:
            at = np.flatnonzero(members[1 - axis][:, k][other])
            gains = np.maximum(cells.stats[at, :-1] @ (natural[k] - natural[-1]), -1)
            members[axis][:, k] |= np.bincount(own[at], gains, len(members[axis])) > MARGIN
        free = [np.full(size, i == axis) for i, size in enumerate(self.data.shape)]
        held = self.data._replace(free=jax.device_put(tuple(free)))
        trial = self._climb(State.of(members, state.logits, state.params), 3, held)
        return max(best, self.polish(trial, rounds=1), key=lambda each: each.score)

    def thin(self, best: Scored) -> Scored:
        """Drop each block, the weakest first, whose cells the others can take over."""
        for block in best.live[np.argsort(best.worth[best.live])][: self.n_blocks // self.batch]:
            trial = self.scored(self._climb(self._without(best.state, [block]), 2))
            best = max(best, trial, key=lambda each: each.score)
        return best

    def polish(self, state: State, rounds: int = 2) -> Scored:
        """Climb to a nearby mode, dropping the least useful block while one is of no use."""
        for _ in range(rounds):
            state = maximise(self.cells, [self._climb(state, 1)], iterations=8)
        scored = self.scored(state)
        if len(scored.live) and scored.worth[scored.live].min() < 0:
            weakest = scored.live[scored.worth[scored.live].argmin()]
            pruned = self.polish(self._without(state, [weakest]), rounds=1)
            return max(scored, pruned, key=lambda each: each.score)
        return scored

    def scored(self, state: State) -> Scored:
        """Evaluate a state as it stands."""
        score, worth = jax.device_get(jitted(_penalised, (), self.data)(state, self.data))
        return Scored(state, float(score), worth)

    def _search(self, state: State) -> list[Candidate]:
        crowded = self.cells.bits(state).any(1).mean() > CROWDED
        return ranked((search_within if crowded else search)(self.rng, self.cells, state))

    def _rationed(self, moves: list[Any]) -> list[Any]:
        return [move for move in moves if self.rng.random() * self.batch < 1]

    def _alike(self, best: Scored) -> list[int]:
        """Two blocks that may be pieces of one: alike in rows or columns, and in parameters."""
        live, state = best.live, jax.device_get(best.state)
        if len(live) < 2:
            return list(live)
        shared = [m[:, live].T.astype(float) @ m[:, live] for m in state.members()]
        closeness = sum((x / np.minimum.outer(x.diagonal(), x.diagonal())) ** 4 for x in shared)
        weights = np.triu(closeness + 1e-9, 1).ravel()
        pair = divmod(self.rng.choice(len(weights), p=weights / weights.sum()), len(live))
        return list(live[list(pair)])

    def _any(self, best: Scored) -> list[int]:
        """A block that may be two, and the weakest too if its place would be needed."""
        chosen = {self.rng.choice(best.live)}
        if len(best.live) == self.n_blocks:
            chosen.add(best.worth.argmin())
        return sorted(chosen)

    def _with(self, state: State, candidate: Candidate) -> State:
        state = jax.device_get(state)
        members, stats = state.members(), np.tile(candidate.stats, (self.n_blocks + 1, 1))
        slot = (members[0].any(0) & members[1].any(0)).argmin()
        members[0][:, slot], members[1][:, slot] = candidate.rows, candidate.cols
        params = jax.tree.map(np.array, state.params)
        for name, x in typical_parameters(self.data.family, stats).items():
            params[name][slot] = np.asarray(x)[slot]
        return State.of(
            members, rate_logits(np.array([m.sum(0) for m in members]), self.data), params
        )

    def _without(self, state: State, blocks: list[int]) -> State:
        state = jax.device_get(state)
        kept = ~np.isin(np.arange(self.n_blocks), blocks)
        members, logits = [m & kept for m in state.members()], np.where(kept, state.logits, OFF)
        return State.of(members, logits, state.params)

    def _state(self, members: list[np.ndarray], stats: np.ndarray) -> State:
        logits = rate_logits(np.array([m.sum(0) for m in members]), self.data)
        return State.of(members, logits, typical_parameters(self.data.family, stats))

    def _climb(self, state: State, n_sweeps: int, data: Field | None = None) -> State:
        """Cold sweeps, of which the first leaps."""
        state, first = state._replace(sweeps=jax.device_put(np.int32(0))), self.rng.integers(2**30)
        return advance(
            Sweep(), self.key, state, data or self.data, int(first), np.full(n_sweeps, COLD)
        )[0]


def _distinct(candidates: list[Candidate], most: int) -> list[Candidate]:
    """The first few that are promising, and share under half their cells with an earlier one."""
    chosen: list[Candidate] = []
    for new in candidates:
        overlaps = [
            new.rows[new.rows & old.rows].size
            / new.rows.sum()
            * new.cols[new.cols & old.cols].size
            / new.cols.sum()
            for old in chosen
        ]
        if new.odds > -LENIENCE and max(overlaps, default=0) < 0.5:
            chosen.append(new)
    return chosen[:most]


_natural = jax.jit(finite_natural)


def _penalised(state: State, data: Field) -> tuple[Float[Array, ""], Float[Array, " blocks"]]:
    """The log-likelihood, less each live block's cost in bits and Occam's factor."""
    live = jnp.stack([members.any(0) for members in state.members()]).all(0)
    occam = sweep.log_density_ratio(data.family, sweep.expected_stats(state, data), state.params)
    # Under the buffet a block could be in any of the empty components.
    cost = occam[:-1] - sweep.log_bit_prior(state, data) + jnp.log(data.priors[0, 0]) + MARGIN
    score = sweep.log_likelihood(state, data) - jnp.where(live, cost, 0).sum()
    return score, jnp.where(live, state.gains - cost, -jnp.inf)
