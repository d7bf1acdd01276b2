"""Independent normal distributions over a point's continuous sites, laid end to end."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from coclust_ppl.inference.generic.density import Density, Point

Vector = Float[Array, " size"]

FIRST_SCALE = 0.1


class Guide(NamedTuple):
    """Their means, and the logs of their standard deviations."""

    loc: Vector
    log_scale: Vector

    @staticmethod
    def about(loc: Any, scale: Any = FIRST_SCALE) -> "Guide":
        """From NumPy arrays, without compiling."""
        return Guide(*jax.device_put((loc, np.log(np.broadcast_to(scale, loc.shape)))))

    def at(self, noise: Vector) -> Vector:
        """The draw that standard ``noise`` gives."""
        return self.loc + jnp.exp(self.log_scale) * noise

    def log_prob(self, noise: Vector) -> Float[Array, ""]:
        """The log density of that draw."""
        return -(self.log_scale + (noise**2 + math.log(2 * math.pi)) / 2).sum()


def flat(density: Density, point: Point, xp: Any = jnp) -> Vector:
    """The continuous sites, end to end. ``xp`` is the array library."""
    parts = [xp.ravel(point[site.name]) for site in density.sites("continuous")]
    return xp.concatenate([xp.zeros(0), *parts])


def by_site(density: Density, vector: Vector) -> Point:
    """The inverse of ``flat``."""
    sites = density.sites("continuous")
    ends = np.cumsum([0, *(math.prod(site.shape) for site in sites)])
    return {x.name: vector[ends[i] : ends[i + 1]].reshape(x.shape) for i, x in enumerate(sites)}
