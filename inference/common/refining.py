"""An ensemble's predictions: from a chain on the entries that starts at the consensus.

A consensus is coarser than its bases, and its labels never see a value, so its own blocks predict
worse than the bases do on average.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from coclust_ppl.inference.common.partitions import WithBases
from coclust_ppl.inference.core.driver import advance, draw
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.variates import generator
from coclust_ppl.inference.structures.base import AXES, REFINED
from coclust_ppl.models.families import Family


class Pair(NamedTuple):
    """The states, or the data, of the two samplers."""

    consensus: Any
    refined: Any


@dataclass(frozen=True)
class Refining(Kernel):
    """Steps the ``consensus`` on the base labels, and the ``refined`` sampler on the entries.

    The latter starts from the consensus after ``burn_in`` steps of it, and first takes a step at
    each of ``temperatures``. Its sites' names end in ``REFINED``. The objective is the consensus's.

    An uncompiled sampler may start again from the consensus, with chance ``restarts`` at each step.
    Predictions then mix with the consensus, even where the entries' own posterior has many modes.
    """

    consensus: Kernel
    refined: Kernel
    burn_in: int
    temperatures: tuple[float, ...]
    restarts: float = 0.0

    def __post_init__(self) -> None:
        both = self.consensus, self.refined
        vars(self).update(
            jit=all(x.jit for x in both),
            version=sum(x.version for x in both),
            tempers=self.consensus.tempers,
        )

    def prepare(self, entries: Any, family: Family) -> Pair:
        assert isinstance(entries, WithBases)
        observed: Any = entries
        return Pair(
            self.consensus.prepare(observed, family), self.refined.prepare(observed.entries, family)
        )

    def init(self, key: Array, data: Pair) -> Pair:
        state, keys = self.consensus.init(key, data.consensus), jax.random.split(key)
        chain = advance(
            self.consensus, keys[0], state, data.consensus, 0, np.ones(self.burn_in), []
        )
        sites = chain.present or jax.device_get(draw(self.consensus, state, data.consensus))
        first, temperatures = (
            self.refined.from_sites(sites, data.refined),
            np.array(self.temperatures),
        )
        return Pair(
            chain.state,
            advance(self.refined, keys[1], first, data.refined, 0, temperatures, []).state,
        )

    def step(
        self, key: Array, state: Pair, data: Pair, temperature: Temperature
    ) -> tuple[Pair, Info]:
        first, second = _split(key)
        consensus, info = _step(self.consensus, first, state.consensus, data.consensus, temperature)
        refined = state.refined
        if self.restarts and generator(key).random() < self.restarts:
            refined = self._restarted(second, consensus, data)
        refined, other = _step(self.refined, second, refined, data.refined, np.float64(1))
        # A NaN in either must show.
        return Pair(consensus, refined), info._replace(
            objective=info.objective + 0 * other.objective
        )

    def to_sites(self, state: Pair, data: Pair) -> Sites:
        refined = draw(self.refined, state.refined, data.refined)
        return draw(self.consensus, state.consensus, data.consensus) | {
            name + REFINED: x for name, x in refined.items()
        }

    def from_sites(self, sites: Sites, data: Pair) -> Pair:
        own, refined = split_sites(sites)
        return Pair(
            self.consensus.from_sites(own, data.consensus),
            self.refined.from_sites(refined, data.refined),
        )

    @property
    def _name(self) -> str:
        return f"{self.consensus._name}+{self.refined._name}"

    def _like(self, sites: Sites, data: Pair) -> Pair:
        own, refined = split_sites(sites)
        return Pair(
            self.consensus._like(own, data.consensus), self.refined._like(refined, data.refined)
        )

    def _before_tracing(self, data: Pair) -> None:
        self.consensus._before_tracing(data.consensus)

    def _after_round(self, draws: list[Sites]) -> None:
        self.refined._after_round([split_sites(x)[1] for x in draws])

    def _restarted(self, key: Array, consensus: Any, data: Pair) -> Any:
        """One axis is a random base's, or every start would keep the consensus's mode."""
        base, name = (
            self.consensus.init(key, data.consensus),
            f"{generator(key).choice(AXES)}_labels",
        )
        sites, other = (draw(self.consensus, x, data.consensus) for x in (consensus, base))
        return self.refined.from_sites(sites | {name: other[name]}, data.refined)


def split_sites(sites: Sites) -> tuple[Sites, Sites]:
    """The consensus's, and the refined sampler's under their plain names."""
    refined = {name.removesuffix(REFINED): x for name, x in sites.items() if name.endswith(REFINED)}
    return {name: x for name, x in sites.items() if not name.endswith(REFINED)}, refined


def predicting(function: Callable[..., None], refined: bool = False, **kwargs: Any) -> None:
    """The NumPyro program of an ensemble's draws: ``function``, which is DPCC's or MPCC's.

    If ``refined``, its sites stand twice, and the values follow the second set.
    """
    if not refined:
        return function(**kwargs)
    with handlers.block(hide=["value"]), handlers.condition(data={"value": jnp.zeros((), int)}):
        function(**kwargs)
    with _Suffixed():
        function(**kwargs)


class _Suffixed(Messenger):
    """Renames the latent sites, and the plates of clusters, which must not follow the consensus."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] in ("sample", "deterministic") and msg["name"] != "value":
            msg["name"] += REFINED
            msg["cond_indep_stack"] = [
                frame if frame.name in AXES else frame._replace(name=frame.name + REFINED)
                for frame in msg.get("cond_indep_stack", [])
            ]


def _step(kernel: Kernel, *args: Any) -> tuple[Any, Any]:
    return _compiled_step(kernel, *args) if kernel.jit else kernel.step(*args)


_compiled_step = jax.jit(lambda kernel, *args: kernel.step(*args), static_argnums=(0,))
_split = jax.jit(lambda key: tuple(jax.random.split(key)))
