"""Values from a short list: a Dirichlet or Beta prior on each block's probabilities."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
from jaxtyping import Array, Bool, Float

from coclust_ppl.models.errors import InputError, check_finite, check_positive
from coclust_ppl.models.families.base import MOST_LEVELS, Effect, Family, Params, Profile, Stats
from coclust_ppl.models.families.special import log_beta, xp


def _check_levels(name: str, levels: Any) -> tuple[float, ...]:
    if isinstance(levels, str) or not np.iterable(levels):
        raise InputError(f"{name} must be a list of the possible values; got {levels!r}.")
    levels = list(levels)
    if any(isinstance(level, str) for level in levels):
        raise InputError(f"{name} must be numbers. Declare text levels with a pandas Categorical.")
    numbers = sorted(check_finite(name, level) for level in levels)
    if not numbers or len(set(numbers)) < len(numbers):
        raise InputError(f"{name} must be distinct, and not empty; got {levels!r}.")
    return tuple(numbers)


def _check_counts(name: str, counts: Any, levels: Any) -> float | tuple[float, ...]:
    """One number, or one for each level in ascending order."""
    if not np.iterable(counts) or isinstance(counts, str):
        return check_positive(name, counts)
    each = [check_positive(name, x) for x in counts]
    if levels is None or len(each) != len(levels := list(levels)):
        raise InputError(f"{name} must be one number, or one for each of the given levels.")
    return tuple(each[at] for at in np.argsort(levels))


class Levelled(Family):
    """A family whose values are encoded as positions in ``levels``."""

    if TYPE_CHECKING:
        levels: Any

    @property
    @abstractmethod
    def _prior(self) -> Float[Array, " stats"]:
        """The prior's count for each level."""

    @property
    def n_levels(self) -> int:
        return len(self.levels)

    def in_support(self, values: Float[np.ndarray, " cells"]) -> Bool[np.ndarray, " cells"]:
        return np.isin(values, self.levels)

    @property
    def support(self) -> str:
        listed = ", ".join(f"{level:g}" for level in self.levels[:12])
        return (
            f"It takes {listed}{', ...' if self.n_levels > 12 else ''}. Fit with "
            "families.Categorical(levels=...) listing every possible value, or another family."
        )

    def encode(self, values: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        return np.searchsorted(self.levels, values).astype(float)

    def decode(self, x: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        return np.asarray(self.levels)[x.astype(int)]

    def statistics(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells stats"]:
        return (x[..., None] == xp.arange(self.n_levels)).astype(float)

    def log_marginal(self, stats: Stats) -> Float[Array, "*blocks"]:
        return log_beta(self._prior + stats) - log_beta(self._prior)

    def probabilities(self, stats: Stats) -> Stats:
        counts = self._prior + stats
        return counts / counts.sum(-1, keepdims=True)

    def mean(self, stats: Stats, effect: Effect) -> Float[Array, "*blocks"]:
        return self.probabilities(stats) @ xp.asarray(self.levels)

    def readable(self, params: Params) -> Params:
        return {"mean": jnp.exp(self.natural(params)) @ jnp.asarray(self.levels)}

    def _slopes(self, stats: Any) -> Any:
        counts = self._prior + stats
        return scipy.special.digamma(counts) - scipy.special.digamma(counts.sum(-1, keepdims=True))


@dataclass(frozen=True)
class Categorical(Levelled):
    """Ratings or text, with a probability per block and level.

    Parameters
    ----------
    levels : sequence of numbers, optional
        The possible values. By default those in the data.
    concentration : float or sequence of floats
        The Dirichlet prior's count for every level, or with ``levels``, for each.
    ordered : bool
        Whether the levels lie on a scale. It only guides the start, and is False for text.
    """

    levels: Any = None
    _: KW_ONLY
    concentration: Any = 2.0
    ordered: bool = True

    _setting: ClassVar[str] = "categorical"
    _may_be_sampled: ClassVar[tuple[str, ...]] = ("concentration",)

    def __post_init__(self) -> None:
        given = self.levels
        self._check(_check_levels, "levels", optional=True)
        self._check(lambda name, x: _check_counts(name, x, given), "concentration")
        self._check(lambda _, flag: bool(flag), "ordered")

    @property
    def _prior(self) -> Float[Array, " stats"]:
        return xp.ones(self.n_levels) * xp.asarray(self.concentration)

    def _with_prior(self, counts: Float[np.ndarray, " stats"]) -> Self:
        return self._with(concentration=tuple(counts.tolist()))

    @property
    def _kind(self) -> str:
        return "ordered" if self.ordered else "unordered"

    def _description(self) -> list[str]:
        return [*super()._description(), f"{self.n_levels} levels"]

    def bind(self, profile: Profile) -> Self:
        if self.levels is not None:
            return self
        if profile.levels is None:
            raise InputError(
                f"The categorical family takes at most {MOST_LEVELS} distinct values, and the "
                "data have more. Bin them, or use family='gaussian' or 'poisson'."
            )
        return self._with(levels=tuple(profile.levels.tolist()))

    def parameters(self, stats: Stats) -> Params:
        probabilities = numpyro.sample("probabilities", dist.Dirichlet(self._prior + stats))
        return {"probabilities": probabilities}

    def natural(self, params: Params) -> Stats:
        return jnp.log(params["probabilities"])

    def distribution(self, params: Params, effect: Effect) -> dist.Distribution:
        return dist.Categorical(params["probabilities"])

    def product(self, natural: Stats, count: Float[Array, "*cells"]) -> dist.Distribution:
        return dist.Categorical(logits=natural)

    def summary(self, stats: Stats) -> Params:
        return super().summary(stats) | {"probabilities": self.probabilities(stats)}

    def contrast(self, key: Array, stats: Float[Array, " stats"]) -> Float[Array, " stats"]:
        if self.ordered:
            return super().contrast(key, stats)
        scores = jax.random.normal(key, stats.shape)
        return scores - self.probabilities(stats) @ scores


@dataclass(frozen=True)
class Bernoulli(Levelled):
    """Two values, with the probability of the larger per block.

    Parameters
    ----------
    alpha, beta : float
        The Beta prior's counts for the larger and for the smaller value.
    levels : pair of numbers
        The two values.
    """

    alpha: Any = 1.0
    beta: Any = 1.0
    _: KW_ONLY
    levels: Any = (0.0, 1.0)

    _setting: ClassVar[str] = "bernoulli"
    _may_be_sampled: ClassVar[tuple[str, ...]] = "alpha", "beta"

    def __post_init__(self) -> None:
        self._check(check_positive, "alpha", "beta")
        self._check(_check_levels, "levels")
        if self.n_levels != 2:
            raise InputError(f"Bernoulli's levels must be two values; got {self.levels}.")

    @property
    def _prior(self) -> Float[Array, " stats"]:
        return xp.array([self.beta, self.alpha])

    def _with_prior(self, counts: Float[np.ndarray, " stats"]) -> Self:
        return self._with(beta=float(counts[0]), alpha=float(counts[1]))

    @property
    def _kind(self) -> str:
        return "binary"

    def parameters(self, stats: Stats) -> Params:
        posterior = dist.Beta(self.alpha + stats[..., 1], self.beta + stats[..., 0])
        return {"probability": numpyro.sample("probability", posterior)}

    def natural(self, params: Params) -> Stats:
        return jnp.stack([jnp.log1p(-params["probability"]), jnp.log(params["probability"])], -1)

    def distribution(self, params: Params, effect: Effect) -> dist.Distribution:
        return dist.Bernoulli(params["probability"])

    def product(self, natural: Stats, count: Float[Array, "*cells"]) -> dist.Distribution:
        return dist.Bernoulli(logits=natural[..., 1] - natural[..., 0])

    def summary(self, stats: Stats) -> Params:
        return super().summary(stats) | {"probability": self.probabilities(stats)[..., 1]}
