"""A user's model, kernel and family. Saved fits name them, so their names and meaning are fixed."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import entr, gammaln

import coclust_ppl as cc


def two_groups(entries):
    with numpyro.plate("row", entries.shape[0]):
        z = numpyro.sample("z", dist.Categorical(jnp.full(2, 0.5)))
    with numpyro.plate("row_cluster", 2):
        mean = numpyro.sample("mean", dist.Normal(0, 1))
    with numpyro.plate("entry", len(entries)):
        numpyro.sample("value", dist.Normal(mean[z[entries.rows]], 1), obs=entries.values)


@dataclass(frozen=True)
class Exponential(cc.families.Family):
    shape: float = 2.0
    rate: float = 1.0

    def statistics(self, x, effect):
        return jnp.stack([jnp.ones_like(x), x], -1)

    def log_marginal(self, stats):
        shape, rate = self.shape + stats[..., 0], self.rate + stats[..., 1]
        return (
            gammaln(shape)
            - shape * jnp.log(rate)
            - gammaln(self.shape)
            + self.shape * jnp.log(self.rate)
        )

    def parameters(self, stats):
        return {
            "rate": numpyro.sample(
                "rate", dist.Gamma(self.shape + stats[..., 0], self.rate + stats[..., 1])
            )
        }

    def natural(self, params):
        return jnp.stack([jnp.log(params["rate"]), -params["rate"]], -1)

    def distribution(self, params, effect):
        return dist.Exponential(params["rate"])

    def mean(self, stats, effect):
        return (self.rate + stats[..., 1]) / (self.shape + stats[..., 0] - 1)


class MyGibbs(cc.kernels.Kernel):
    def init(self, key, data):
        return {"z": jnp.zeros(data.shape[0], int), "mean": jax.random.normal(key, (2,))}

    def step(self, key, state, data, temperature):
        key_z, key_mean = jax.random.split(key)
        log_lik = dist.Normal(state["mean"], 1).log_prob(data.values[:, None])
        z = jax.random.categorical(key_z, jax.ops.segment_sum(log_lik, data.rows, data.shape[0]))
        one_hot = jax.nn.one_hot(z[data.rows], 2)
        precision = 1 + one_hot.sum(0)
        mean = dist.Normal(data.values @ one_hot / precision, precision**-0.5).sample(key_mean)
        return {"z": z, "mean": mean}, cc.kernels.Info()


@dataclass(frozen=True)
class MyCavi(cc.kernels.Optimiser):
    """Mean-field ascent for ``two_groups``. The fields plant faults."""

    entropy: float = 1.0
    overshoot: float = 1.0

    def init(self, key, data):
        probs = jnp.full((data.shape[0], 2), 0.5)
        return {"probs": probs, "loc": jax.random.normal(key, (2,)), "variance": jnp.ones(2)}

    def step(self, key, state, data, temperature):
        def expected(loc, variance):
            log_lik = dist.Normal(loc, 1).log_prob(data.values[:, None]) - variance / 2
            return jax.ops.segment_sum(log_lik, data.rows, data.shape[0])

        probs = jax.nn.softmax(expected(state["loc"], state["variance"]))
        variance = 1 / (1 + probs[data.rows].sum(0))
        loc = variance * (data.values @ probs[data.rows])
        loc = state["loc"] + self.overshoot * (loc - state["loc"])
        elbo = (probs * (expected(loc, variance) + jnp.log(0.5))).sum()
        elbo += self.entropy * entr(probs).sum()
        elbo -= ((variance + loc**2 - 1 - jnp.log(variance)) / 2).sum()
        return {"probs": probs, "loc": loc, "variance": variance}, cc.kernels.Info(elbo)

    def guide(self, state, entries):
        numpyro.sample("z", dist.Categorical(state["probs"]))
        numpyro.sample("mean", dist.Normal(state["loc"], state["variance"] ** 0.5))
