"""The two hand-derived methods for overlapping blocks, and placing new members."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logit

from coclust_ppl.inference.alignment import AXES, Values
from coclust_ppl.inference.driver import Info, advance
from coclust_ppl.inference.overlap.m_step import Cells, maximise, typical_parameters
from coclust_ppl.inference.overlap.moves import Builder
from coclust_ppl.inference.overlap.sweep import OFF, Field, State, Sweep

START_REPAIRS = 3


class EmState(NamedTuple):
    """Where the next E-step begins, and the last one's samples under the new parameters."""

    last: State
    samples: list[State]
    temperature: Float[Array, ""]
    begun: Any


@dataclass(frozen=True)
class GibbsEm:
    """One step is the moves, an annealed Gibbs E-step, and an M-step (the paper's section 3).

    The objective is the mean over the E-step's samples of the sweep's objective.
    """

    n_blocks: int
    start: str
    moves: bool
    temperature: float
    factor: float
    interval: int
    samples: int
    eager: ClassVar[bool] = True

    def init(self, key: Array, data: Field) -> EmState:
        """The start."""
        first = _start(key, data, self.n_blocks, self.start)
        return EmState._make([first, [first] * self.samples, np.float64(1), np.False_])

    def step(self, key: Array, state: EmState, data: Field) -> tuple[EmState, Info]:
        """One iteration."""
        last, samples, objectives = state.last, [], []
        if self.moves and state.begun:
            last = Builder(jax.random.fold_in(key, 2**31), data, self.n_blocks).improve(last)
        if len(schedule := self.schedule()):
            last = advance(Sweep(), key, last, data, 0, schedule)[0]
        for i in range(self.samples):
            last, info = advance(Sweep(), key, last, data, len(schedule) + i, np.ones(1))
            samples.append(last)
            objectives.append(info.objective)
        last = maximise(Cells(data), samples, iterations=20)
        samples = [each._replace(params=last.params, logits=last.logits) for each in samples]
        return state._replace(last=last, samples=samples, begun=np.True_), Info(np.mean(objectives))  # type: ignore[arg-type]

    def schedule(self) -> Float[np.ndarray, " sweeps"]:
        """The temperatures above 1: the first, times ``factor`` every ``interval`` sweeps."""
        n_levels = math.ceil(math.log(self.temperature) / -math.log(self.factor))
        return np.repeat(self.temperature * self.factor ** np.arange(n_levels), self.interval)


@dataclass(frozen=True)
class Gibbs(Sweep):
    """The sweep with everything sampled, from the same starts."""

    learn: bool = True
    n_blocks: int = 1
    start: str = "blocks"

    def init(self, key: Array, data: Field) -> State:
        """The start, with some moves, which the sweeps could not make themselves."""
        state = _start(key, data, self.n_blocks, self.start)
        for i in range(START_REPAIRS * (self.start == "blocks")):
            state = Builder(jax.random.fold_in(key, i), data, self.n_blocks).improve(state)
        return state


def place(key: Array, data: Field, draw: Values) -> Values:
    """Bits for the free members, given one draw's parameters and the others' bits."""
    names = jax.eval_shape(typical_parameters, data.family, np.zeros(data.family.n_statistics))
    params = {
        name: np.concatenate([draw[name], draw[f"background_{name}"][None]]) for name in names
    }
    logits = np.clip(logit([draw[f"{axis}_rate"] for axis in AXES]), OFF, -OFF)
    state = State.of([draw[f"{axis}_bits"] for axis in AXES], logits, params)
    state = jax.device_get(advance(Sweep(), key, state, data, 0, np.ones(6))[0])
    return {f"{axis}_bits": bits for axis, bits in zip(AXES, state.members(), strict=True)}


def _start(key: Array, data: Field, n_blocks: int, start: str) -> State:
    builder = Builder(key, data, n_blocks)
    return builder.block_by_block() if start == "blocks" else builder.k_means()
