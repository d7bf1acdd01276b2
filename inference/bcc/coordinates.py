"""Unconstrained coordinates for BCC's continuous sites, and their prior density there."""

import functools
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpyro.distributions import biject_to, constraints

from coclust_ppl.inference.common import dirichlet
from coclust_ppl.inference.core.numerics import run_model
from coclust_ppl.models.families.base import Family, Params

# Logs of weights, or their coordinates. The items come last, where the compiler vectorises.
Weights = Float[Array, "clusters size"]
Concentration = Float[Array, " clusters"]
ByItem = Float[Array, " size"]
Sizes = tuple[int, int]

# The scale of a coordinate whose weight is too small to matter, whatever the concentration.
TAIL = 2.0


def to_weights(t: Weights, alpha: Concentration, sizes: ByItem) -> tuple[Weights, Float[Array, ""]]:
    """The log weights, and the log prior density of these coordinates and of log ``alpha``.

    With a coordinate t = p - 1 / p, a weight is proportional to (p exp(-bend / p^2))^2. Where it
    expects an entry or more, t follows its root, so the likelihood's curvature is about one for
    long and short rows alike. Below that the prior is nearly free of the concentration, which
    removes their funnel. The sum is an auxiliary log-normal variable, near the row's size.
    """
    width, total = jnp.sqrt(t * t + 4), _total(sizes)
    p = jnp.where(t > 0, (width + t) / 2, 2 / (width + jnp.abs(t)))
    curve = 2 * _bend(alpha) / p**2
    logs = 2 * jnp.log(p) - curve
    log_sums = jax.nn.logsumexp(logs, 0)
    logs -= log_sums
    density = dirichlet.log_prior(alpha) + jnp.log(alpha).sum()
    density += len(sizes) * (gammaln(alpha.sum()) - gammaln(alpha).sum()) + alpha @ logs.sum(1)
    density -= total @ (log_sums - jnp.log(total)) ** 2 / 8
    return logs, density + jnp.log((1 + curve) / width).sum()


def of_weights(logs: Weights, alpha: Concentration, sizes: ByItem, scores: ByItem) -> Weights:
    """The inverse. ``scores`` are the standard scores of the auxiliary sums."""
    total, bend = _total(sizes), _bend(alpha)
    y = (logs + jnp.log(total) + 2 * scores / jnp.sqrt(total)) / 2

    def newton(carry: tuple[Weights, Array]) -> tuple[Weights, Array]:
        """On v = -log p, from above the root of a rising convex function."""
        v, curve = carry[0], bend * jnp.exp(2 * carry[0])
        change = (v + curve + y) / (1 + 2 * curve)
        return v - change, change.max()

    above = jnp.minimum(-y, jnp.log(jnp.maximum(-y / bend, 1)) / 2)
    # Under NumPyro's MCMC this may be in single precision.
    tolerance = jnp.finfo(y.dtype).eps ** 0.5
    v, _ = jax.lax.while_loop(lambda carry: carry[1] > tolerance, newton, (above, jnp.ones(())))
    return -2 * jnp.sinh(v)


@functools.partial(jax.jit, static_argnums=1)
def of_parameters(family: Family, n_clusters: Sizes, params: Params) -> Params:
    """Unconstrained coordinates of the family's sites. A simplex has logs of ratios to its last."""
    trace = run_model(_prior, family, n_clusters, seed=0, values=params)[1]
    sites = {n: (x["fn"].support, x["value"]) for n, x in trace.items() if x["type"] == "sample"}
    free: Params = OrderedDict()
    for name, (support, x) in sites.items():
        if support is constraints.simplex:
            free[name] = jnp.log(x[..., :-1]) - jnp.log(x[..., -1:])
        else:
            free[name] = biject_to(support).inv(x)
    return free


def to_parameters(
    family: Family, n_clusters: Sizes, free: Params
) -> tuple[Params, Float[Array, ""]]:
    """The inverse, and the coordinates' log prior density."""
    params, terms = {}, []

    def value(site: dict[str, Any]) -> Array | None:
        if (u := free.get(site["name"])) is None:
            return None
        if (support := site["fn"].support) is constraints.simplex:
            jacobian = jax.nn.log_softmax(jnp.concatenate([u, jnp.zeros((*u.shape[:-1], 1))], -1))
            x = jnp.exp(jacobian)
        else:
            x = biject_to(support)(u)
            jacobian = biject_to(support).log_abs_det_jacobian(u, x)
        params[site["name"]] = x
        terms.append(site["fn"].log_prob(x).sum() + jacobian.sum())
        return x

    run_model(_prior, family, n_clusters, values=value)
    return params, sum(terms, jnp.zeros(()))


def _prior(family: Family, n_clusters: Sizes) -> None:
    family.draw_shared()._prior_sites(n_clusters)


def _total(sizes: ByItem) -> ByItem:
    return sizes + 4


def _bend(alpha: Concentration) -> Float[Array, "clusters 1"]:
    return 1 / (4 * TAIL**2 * alpha[:, None])
