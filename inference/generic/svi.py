"""Mean-field inference: coordinate updates of the labels, and Adam for a normal guide."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.variates import generator_of
from coclust_ppl.inference.generic.density import Point, point_at
from coclust_ppl.inference.generic.dependence import Problem
from coclust_ppl.inference.generic.gibbs import conditionals
from coclust_ppl.inference.generic.guide import Guide, Vector, by_site, flat
from coclust_ppl.inference.generic.start import start

# Step sizes have halved after this many steps.
HALVED = 300
# The first share of their update that the labels take. Both axes move at once, so it is below 1.
DAMPING = 0.5
# Stands for the log of 0, which could not be averaged.
IMPOSSIBLE = -1e30
# A label that is taken as known has this log odds against each other option.
KNOWN = 20.0

Logits = dict[str, Float[Array, "slices items options"]]


class Approximation(NamedTuple):
    """The continuous sites' guide, and each label's log probabilities up to a constant."""

    guide: Guide
    logits: Logits


class State(NamedTuple):
    """The latest approximation, an average without its jitter, and the last finite ELBO."""

    latest: Approximation
    average: Approximation
    adam: Any
    done: Int[Array, ""]
    objective: Float[Array, ""]


@dataclass(frozen=True)
class Svi(Kernel):
    """Per-entry choices are summed out. Draws have the sites in ``kept``."""

    program: Program
    kept: tuple[str, ...]
    learning_rate: float

    version = 2
    _name = "numpyro-svi"

    def prepare(self, entries: Any, family: Any) -> Problem:
        return Problem.of(self.program, entries, family)

    def init(self, key: Array, data: Problem) -> State:
        first = jax.device_get(start(key, data))
        return _state(Approximation(first.guide, _known(data, first.point)))

    def step(
        self, key: Array, state: State, data: Problem, temperature: Temperature
    ) -> tuple[State, Info]:
        """One step from one draw. A step whose estimate is not finite is skipped."""
        (guide, logits), density = state.latest, data.density
        noise, labels, log_q = _draw(key, data, state.latest)

        def elbo(guide: Guide) -> Float[Array, ""]:
            point = labels | by_site(density, guide.at(noise))
            return density.log_joint(point) - guide.log_prob(noise) - log_q

        objective, gradient = jax.value_and_grad(elbo)(guide)
        direction, adam = _adam().update(gradient, state.adam)
        decay = 1 / (1 + state.done / HALVED)
        rate = self.learning_rate * decay
        wanted = expected_logits(data, labels | by_site(density, guide.at(noise)), logits)
        # A mean steps in units of its standard deviation, which suits any size of data.
        latest = Approximation(
            Guide(
                guide.loc + rate * jnp.exp(guide.log_scale) * direction.loc,
                guide.log_scale + rate * direction.log_scale,
            ),
            _towards(logits, wanted, DAMPING * decay),
        )
        # This averages about the last tenth of the steps.
        average = _towards(state.average, latest, 10 / (10 + state.done))
        moved = State(latest, average, adam, state.done + 1, objective)
        finite = jnp.isfinite(objective + gradient.loc.sum())
        state = jax.tree.map(lambda new, old: jnp.where(finite, new, old), moved, state)
        return state, Info(state.objective)

    def to_sites(self, state: State, data: Problem) -> Sites:
        """The guide's parameters as NumPyro's ``AutoNormal`` has them, and the labels' logits."""
        (guide, logits), density = state.average, data.density
        scale = jnp.exp(guide.log_scale)
        parts = {
            "auto_loc": by_site(density, guide.loc),
            "auto_scale": by_site(density, scale + jnp.log(-jnp.expm1(-scale))),
            "logits": logits,
        }
        return {f"{name}_{part}": x for part, each in parts.items() for name, x in each.items()}

    def from_sites(self, sites: Sites, data: Problem) -> State:
        """From what ``to_sites`` gives, or else about the model's sites or a draw of the prior."""
        density = data.density
        names = tuple(site.name for site in density.latents)
        loc, scale, logits = (
            {name: sites[f"{name}_{part}"] for name in names if f"{name}_{part}" in sites}
            for part in ("auto_loc", "auto_scale", "logits")
        )
        if loc or logits:
            guide = Guide.about(flat(density, loc, np), np.logaddexp(0, flat(density, scale, np)))
            return _state(Approximation(guide, logits))
        key = generator_of(sites).integers(2**32, size=2, dtype=np.uint32)
        point = jax.device_get(point_at(key, density, sites, names))
        return _state(Approximation(Guide.about(flat(density, point, np)), _known(data, point)))

    @functools.partial(jax.jit, static_argnums=(0, 4))
    def sample(self, key: Array, state: State, data: Problem, n_draws: int) -> Sites:
        """Draws of the kept sites from the approximation."""

        def one(key: Array) -> Sites:
            noise, labels, _ = _draw(key, data, state.average)
            point = labels | by_site(data.density, state.average.guide.at(noise))
            return data.density.values(point, self.kept)

        return jax.lax.map(one, jax.random.split(key, n_draws))


def has_table(problem: Problem) -> bool:
    """Whether each term depends on one label of each site, so that their options make a table."""
    return all(labels.independent and labels.n_slices == 1 for labels in problem.labels)


def expected_logits(problem: Problem, point: Point, logits: Logits) -> Logits:
    """The mean-field update of every label, given the continuous sites of ``point``.

    The mean over the other labels is exact if there is a table. Otherwise the point's labels,
    which are a draw, stand for it.
    """
    if not problem.labels:
        return {}
    found = _from_table(problem, point, logits) if has_table(problem) else _at_draw(problem, point)
    return {name: jax.nn.log_softmax(jnp.maximum(x, IMPOSSIBLE)) for name, x in found.items()}


def _from_table(problem: Problem, point: Point, logits: Logits) -> Logits:
    density, every = problem.density, problem.labels
    probs = [jax.nn.softmax(logits[labels.site.name][0]) for labels in every]

    def add(sums: Logits, options: Int[Array, " sites"]) -> tuple[Logits, None]:
        """The terms with all of each site's items in one cluster."""
        same = {x.site.name: jnp.full(x.site.shape, options[i]) for i, x in enumerate(every)}
        terms = density.terms(point | same)
        terms = {name: jnp.fmax(term, IMPOSSIBLE) for name, term in terms.items()}

        def weight(j: int, name: str) -> Any:
            owners = every[j].owners(density, name, terms[name])
            return (
                1 / every[j].site.n_options if owners is None else probs[j][:, options[j]][owners]
            )

        for i, labels in enumerate(every):
            weighted = terms
            for j in set(range(len(every))) - {i}:
                weighted = {name: term * weight(j, name) for name, term in weighted.items()}
            own = sums[labels.site.name].at[0, :, options[i]].add(labels.by_item(density, weighted))
            sums = sums | {labels.site.name: own}
        return sums, None

    table = jnp.array(list(itertools.product(*(range(x.site.n_options) for x in every))))
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, logits), table)[0]


def _at_draw(problem: Problem, point: Point) -> Logits:
    return {
        labels.site.name: jax.lax.map(
            functools.partial(conditionals, problem.density, labels, point),
            jnp.arange(labels.n_slices),
        )
        for labels in problem.labels
    }


def _draw(
    key: Array, problem: Problem, approximation: Approximation
) -> tuple[Vector, Point, Float[Array, ""]]:
    """The guide's noise, the labels, and the labels' log probability."""
    first, *keys = jax.random.split(key, 1 + len(problem.labels))
    point, log_q = {}, jnp.zeros(())
    for own, labels in zip(keys, problem.labels, strict=True):
        logs = jax.nn.log_softmax(approximation.logits[labels.site.name])
        drawn = jax.random.categorical(own, logs)
        point[labels.site.name] = labels.value(drawn)
        log_q += jnp.take_along_axis(logs, drawn[..., None], -1).sum()
    return jax.random.normal(first, approximation.guide.loc.shape), point, log_q


def _known(problem: Problem, point: Point) -> Logits:
    return {
        x.site.name: KNOWN * np.eye(x.site.n_options)[x.slices(point[x.site.name])]
        for x in problem.labels
    }


def _towards(old: Any, new: Any, share: Float[Array, ""]) -> Any:
    return jax.tree.map(lambda x, y: x + share * (y - x), old, new)


def _adam() -> Any:
    import optax

    return optax.scale_by_adam()


def _state(first: Approximation) -> State:
    adam = _adam().init(first.guide)
    return State(*jax.device_put((first, first, adam, np.int64(0), np.float64(np.nan))))
