"""Gibbs sampling for the additive model, and placing new rows and columns.

The passes over the entries are in Numba, which is imported on first use.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.numerics import Opaque, on_host
from coclust_ppl.inference.core.variates import generator, generator_of, key_words
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models import Entries
from coclust_ppl.models import _additive as model
from coclust_ppl.models.families import Family

PLACING_ROUNDS = 12
ITEM_SITES = ("labels", "bias", "precision")


class State(NamedTuple):
    """The model's sites, each entry's residual and, if there are levels, its latent value."""

    sites: Sites
    latent: Float[np.ndarray, " entries"]
    residual: Float[np.ndarray, " entries"]


@dataclass(frozen=True)
class AdditiveGibbs(Kernel):
    """A sweep draws any latent variables and cuts, the noise, the hyperparameters, then every layer
    for the rows, and every layer for the columns.

    The objective is the log joint of the sites and the data; with levels, of the latent values.

    No paper gives this sampler. The model extends ACCAMS (Beutel, Ahmed and Smola, 2015), and the
    latent values are those of Albert and Chib (1993). A sweep updates:

    1. the latent values by slice sampling, and the cuts by Metropolis steps that move them too;
    2. the noise and the priors' parameters;
    3. layer by layer, the rows' labels with their biases integrated out, and then the biases; and
       first, in some layers, the features' weights by Hamiltonian Monte Carlo;
    4. the same for the columns. Each layer's means are drawn in the shorter axis's turn.
    """

    n_layers: int
    n_clusters: int

    version: ClassVar[int] = 2
    jit: ClassVar[bool] = False
    _traceable: ClassVar[bool] = True
    _name = "additive-gibbs"

    def prepare(self, entries: Entries, family: Family) -> Opaque:
        from coclust_ppl.inference.additive.sweep import Data

        return Opaque(Data.of(entries, family))

    def init(self, key: Array, data: Opaque) -> State:
        """From the prior's weights and labels, and empty tables, which the first sweeps fill."""
        rng, (n_layers, k), n_levels = generator(key), vars(self).values(), data.value.n_levels
        sites: Sites = {"offset": 0.0, "standard_mean": np.zeros((n_layers, k, k))}
        sites["layer_precision"] = np.ones(n_layers)
        for axis in data.value.axes:
            size, n_side = len(axis.counts), len(axis.design) - 1 - axis.n_pattern
            own: Sites = {"bias": np.zeros(size), "precision": np.ones(size), "bias_precision": 5.0}
            sds = np.full(axis.n_pattern + n_side, model.WEIGHT_SD)
            sds[axis.n_pattern :] = np.divide(*model.SIDE_WEIGHT_PRIOR) ** -0.5
            weights = rng.normal(0, sds[:, None], (n_layers, len(sds), k))
            labels = [
                (axis.design[1:].T @ x + rng.gumbel(size=(size, k))).argmax(1) for x in weights
            ]
            own["labels"] = np.column_stack(labels)
            if axis.n_pattern:
                own |= {"slopes": np.zeros(axis.n_pattern), "weights": weights[:, : axis.n_pattern]}
            if n_side:
                own |= {"side_slopes": np.zeros(n_side), "side_weights": weights[:, -n_side:]}
                own |= {"side_slope_precision": 1.0, "side_precision": sds[-n_side:] ** -2}
            sites |= {f"{axis.name}_{name}": x for name, x in own.items()}
        sites |= {"noise_precision": 1.0} if n_levels != 2 else {}
        if n_levels > 3:
            counts = 1 + np.bincount(data.value.values, minlength=n_levels)
            gaps = np.diff(ndtri(counts.cumsum()[:-1] / counts.sum()))
            sites["gaps"] = gaps / gaps.sum()
        return state_at(sites, data)

    def step(
        self, key: Array, state: State, data: Opaque, temperature: Temperature
    ) -> tuple[State, Info]:
        """One sweep."""
        from coclust_ppl.inference.additive.sweep import Sweep

        def advance(words: np.ndarray, state: State) -> tuple[State, float]:
            sweep = Sweep(np.random.default_rng(words), data.value, *state)
            objective = sweep.run()
            return State(sweep.sites, sweep.latent, sweep.residual), objective

        state, objective = on_host(advance, (state, 0.0), key_words(key), state)
        return state, Info(objective)

    def to_sites(self, state: State, data: Opaque) -> Sites:
        """The NumPyro model's sites."""
        xp = jax.numpy if isinstance(state.residual, jax.core.Tracer) else np
        return state.sites | model.readable(state.sites, data.value, xp)

    def from_sites(self, sites: Sites, data: Opaque) -> State:
        """With levels, the latent values are drawn from their posterior given the sites."""
        from scipy.stats import truncnorm

        from coclust_ppl.inference.additive.sweep import edges_of

        state = state_at(sites, data)
        if not (n_levels := data.value.n_levels):
            return state
        rows, cols = (state.sites[f"{x.name}_precision"][x.at] for x in data.value.axes)
        mean = state.latent - state.residual
        sd = (model.noise_precision(state.sites) * rows * cols) ** -0.5
        edges = edges_of(state.sites, n_levels)
        ends = ((edges[data.value.values + side] - mean) / sd for side in (0, 1))
        latent = truncnorm.rvs(
            *ends, mean, sd, size=len(mean), random_state=generator_of(state.sites)
        )
        return State(state.sites, latent, latent - mean)

    def _like(self, sites: Sites, data: Opaque) -> State:
        return state_at(sites, data)


def state_at(sites: Sites, data: Opaque) -> State:
    """The state with these sites. A latent variable begins in the middle of its level."""
    from coclust_ppl.inference.additive.sweep import entry_means

    own = {
        name: np.asarray(x, np.int8 if name.endswith("labels") else float)
        for name, x in sites.items()
        if name not in ("mean", "cuts")
    }
    values, means = data.value.values, entry_means(own, data.value)
    if not data.value.n_levels:
        return State(own, np.zeros(0), values - means)
    cuts = model.cuts_of(own, data.value.n_levels, np)
    edges = np.concatenate([cuts[:1] - 1, cuts, cuts[-1:] + 1])
    latent = ((edges[1:] + edges[:-1]) / 2)[values]
    return State(own, latent, latent - means)


def place(key: Array, data: Opaque, free: Any, draw: Sites) -> Sites:
    """The rows' and columns' sites, of which the ``free`` are drawn given the rest of the draw."""
    from coclust_ppl.inference.additive.sweep import Sweep

    draw = dict(draw)
    for axis, own in zip(AXES, free, strict=True):
        draw[f"{axis}_precision"] = np.where(own, 1, draw[f"{axis}_precision"])
    sweep = Sweep(generator(key), data.value, *state_at(draw, data))
    for _ in range(PLACING_ROUNDS if len(sweep.residual) else 1):
        sweep.draw_latent(move_cuts=False)
        for i in (0, 1):
            if free[i].any():
                sweep.draw_layers(i, free[i])
                sweep.draw_noise(i, free[i])
    return {name: sweep.sites[name] for axis in AXES for x in ITEM_SITES if (name := f"{axis}_{x}")}
