"""Gibbs updates of the labels, and NumPyro's NUTS for the continuous sites."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.infer.hmc import hmc

from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.variates import generator_of
from coclust_ppl.inference.generic.density import Point, point_at
from coclust_ppl.inference.generic.dependence import Problem
from coclust_ppl.inference.generic.gibbs import redraw, sweep
from coclust_ppl.inference.generic.guide import Vector, by_site, flat
from coclust_ppl.inference.generic.start import start


class Nuts(NamedTuple):
    """NUTS's settings, under the names of NumPyro's ``hmc``."""

    target_accept_prob: float = 0.9
    max_tree_depth: int = 10
    dense_mass: bool = False
    step_size: float = 1.0
    adapt_step_size: bool = True
    adapt_mass_matrix: bool = True


class State(NamedTuple):
    """A point, NUTS's count of steps and its tuning, and what it said of its last trajectory."""

    point: Point
    log_joint: Float[Array, ""]
    done: Int[Array, ""] | None = None
    tuning: Any = None
    stats: dict[str, Array] | None = None


@dataclass(frozen=True)
class Mcmc(Kernel):
    """Per-entry choices are summed out. Draws have the sites in ``kept``.

    NUTS adapts over its first ``warmup`` steps. The objective is the log joint on the
    unconstrained scale.
    """

    program: Program
    kept: tuple[str, ...]
    warmup: int
    nuts: Nuts = Nuts()  # noqa: RUF009

    version = 2
    _name = "numpyro-mcmc"

    def prepare(self, entries: Any, family: Any) -> Problem:
        return Problem.of(self.program, entries, family)

    def init(self, key: Array, data: Problem) -> State:
        """A draw from the start's guide, whose variances are the first mass matrix."""
        first = start(key, data)
        return self._at(first.point, data, np.exp(2 * np.asarray(first.guide.log_scale)))

    def step(
        self, key: Array, state: State, data: Problem, temperature: Temperature
    ) -> tuple[State, Info]:
        density, keys = data.density, jax.random.split(key, 3)
        point, _ = sweep(keys[0], data, state.point, state.log_joint)
        for i, site in enumerate(density.sites("redrawn")):
            point = redraw(jax.random.fold_in(keys[1], i), density, site, point)
        if state.tuning is None:
            state = State(point, density.log_joint(point))
        else:
            # The labels have moved, so NUTS needs the potential and its gradient afresh.
            fresh, sample = self._nuts(data, point, None)
            inner = sample(fresh._replace(i=state.done, adapt_state=state.tuning, rng_key=keys[2]))
            state = _state(_moved(data, point, inner.z), inner, state.tuning.step_size)
        return state, Info(state.log_joint)

    def to_sites(self, state: State, data: Problem) -> Sites:
        """The kept sites, and the last trajectory's statistics under ArviZ's names."""
        return data.density.values(state.point, self.kept) | (state.stats or {})

    def from_sites(self, sites: Sites, data: Problem) -> State:
        """The step size and mass matrix are adapted afresh. Sites not given are from the prior."""
        key = generator_of(sites).integers(2**32, size=2, dtype=np.uint32)
        names = tuple(site.name for site in data.density.latents)
        return self._at(point_at(key, data.density, sites, names), data, None)

    @functools.partial(jax.jit, static_argnums=0)
    def _at(self, point: Point, data: Problem, variances: Vector | None) -> State:
        if not _movable(data, point).size:
            return State(point, data.density.log_joint(point))
        inner = self._nuts(data, point, variances)[0]
        return _state(point, inner, inner.adapt_state.step_size)

    def _nuts(self, data: Problem, point: Point, variances: Vector | None) -> tuple[Any, Any]:
        """NumPyro's first state at a point, and its transition with the other sites held."""
        init, sample = hmc(lambda x: -data.density.log_joint(_moved(data, point, x)))
        first = init(
            _movable(data, point), self.warmup, inverse_mass_matrix=variances, **self.nuts._asdict()
        )
        return first, sample


def _movable(data: Problem, point: Point) -> Vector:
    """What NUTS moves."""
    whole = flat(data.density, point)
    return whole if data.free is None else whole[data.free]


def _moved(data: Problem, point: Point, x: Vector) -> Point:
    whole = x if data.free is None else flat(data.density, point).at[data.free].set(x)
    return point | by_site(data.density, whole)


def _state(point: Point, inner: Any, step_size: Float[Array, ""]) -> State:
    stats = {
        "diverging": inner.diverging,
        "energy": inner.energy,
        "n_steps": inner.num_steps,
        "tree_depth": jnp.frexp(inner.num_steps.astype(float))[1],
        "step_size": step_size,
        "acceptance_rate": inner.accept_prob,
    }
    # Only a search for a step size would use the tuning's key.
    tuning = inner.adapt_state._replace(rng_key=None)
    return State(point, -inner.potential_energy, inner.i, tuning, stats)
