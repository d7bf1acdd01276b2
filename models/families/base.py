"""What kernels need to know about the distribution within a block, and about the values."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Distribution

from coclust_ppl.models.families.special import xp

MOST_LEVELS = 1024
# What a family's values can be, in the order in which a table's types are listed.
KINDS = "real", "count", "binary", "ordered", "unordered"


Params = dict[str, Array]
Stats = Float[Array, "*blocks stats"]
Effect = Float[Array, "..."] | float


class Profile(NamedTuple):
    """Summary statistics of the observed values. Profiles of parts merge into that of the whole.

    Attributes
    ----------
    n_values : int
    mean, variance : float
    lowest, highest : float
    whole : bool
        Whether every value is an integer.
    levels : array or None
        The sorted distinct values, unless there are more than 1024.
    """

    n_values: int
    mean: float
    variance: float
    lowest: float
    highest: float
    whole: bool
    levels: Float[np.ndarray, " levels"] | None

    @staticmethod
    def of(values: Float[np.ndarray, " entries"], zeros: int = 0) -> "Profile":
        """The profile of ``values`` together with ``zeros`` more zeros.

        Parameters
        ----------
        values : NumPy array
            Observed values, without NaN.
        zeros : int
            The number of zeros that are observed but not stored.
        """
        absent = Profile(zeros, 0.0, 0.0, 0.0, 0.0, True, np.zeros(1))
        if not len(values):
            return absent
        with np.errstate(over="ignore", invalid="ignore"):
            moments = float(values.mean()), float(values.var())
        return Profile(
            len(values),
            *moments,
            float(values.min()),
            float(values.max()),
            bool((values == np.rint(values)).all()),
            _few(np.unique(values)),
        ).merge(absent)

    def merge(self, other: "Profile") -> "Profile":
        """The profile of both sets of values.

        Parameters
        ----------
        other : Profile
            The profile of another set of values.
        """
        if not (self.n_values and other.n_values):
            return self if self.n_values else other
        n_values = self.n_values + other.n_values
        weight, gap = other.n_values / n_values, other.mean - self.mean
        return Profile(
            n_values,
            self.mean + weight * gap,
            (1 - weight) * (self.variance + weight * gap * gap) + weight * other.variance,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            self.whole and other.whole,
            None
            if self.levels is None or other.levels is None
            else _few(np.union1d(self.levels, other.levels)),
        )


def _few(levels: Float[np.ndarray, " levels"]) -> Float[np.ndarray, " levels"] | None:
    return levels if len(levels) <= MOST_LEVELS else None


# Each built-in family, by its setting.
NAMED: dict[str, Callable[[], "Family"]] = {}


@dataclasses.dataclass(frozen=True)
class Family(ABC):
    """An exponential family with a conjugate prior.

    The density of a value is ``statistics(x) @ natural(params) + log_base(x)``. One statistic is
    a constant (or they sum to one), so the log-normaliser is among the natural parameters, and a
    block's posterior is determined by ``stats``, its summed sufficient statistics.

    A subclass is a frozen dataclass, and becomes a pytree: its float fields are traced, and
    changing any other field recompiles. ``effect`` is an entry's covariate, made from one number
    per row and one per column; most families ignore it.
    """

    # The name by which ``family=`` knows a built-in family.
    _setting: ClassVar[str | None] = None
    # The hyperparameters that a user's model may draw with ``numpyro.sample``.
    _may_be_sampled: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if name := vars(cls).get("_setting"):
            NAMED[name] = cls
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    @abstractmethod
    def statistics(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells stats"]:
        """The sufficient statistics of encoded values.

        Parameters
        ----------
        x : array
            Encoded values.
        effect : array or float
            Each value's combined row and column effect.

        Returns
        -------
        array of shape (..., n_statistics)
            One vector per value.
        """

    @abstractmethod
    def log_marginal(self, stats: Stats) -> Float[Array, "*blocks"]:
        """The log of the prior expectation of ``exp(stats @ natural)``; zero for no data.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.

        Returns
        -------
        array
            Each block's log marginal likelihood, without its entries' ``log_base``.
        """

    @abstractmethod
    def parameters(self, stats: Stats) -> Params:
        """NumPyro sites for the blocks' parameters given ``stats``; zeros give the prior.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.

        Returns
        -------
        dict of arrays
            The sampled parameters, by site name.
        """

    @abstractmethod
    def natural(self, params: Params) -> Stats:
        """The natural parameters, in the order of the statistics.

        Parameters
        ----------
        params : dict of arrays
            Block parameters, as ``parameters`` returns them.

        Returns
        -------
        array of shape (..., n_statistics)
            One vector per block, with the negative log-normaliser included.
        """

    @abstractmethod
    def distribution(self, params: Params, effect: Effect) -> Distribution:
        """The NumPyro distribution of an encoded value.

        Parameters
        ----------
        params : dict of arrays
            Block parameters, as ``parameters`` returns them.
        effect : array or float
            Each value's combined row and column effect.
        """

    @abstractmethod
    def mean(self, stats: Stats, effect: Effect) -> Float[Array, "*blocks"]:
        """The posterior predictive mean in the data's units. It must be affine in ``effect``.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.
        effect : array or float
            The combined row and column effect, broadcast against the blocks.
        """

    def log_base(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells"]:
        """The log base measure: the part of the log density that does not depend on the parameters.

        Parameters
        ----------
        x : array
            Encoded values.
        effect : array or float
            Each value's combined row and column effect.
        """
        return xp.zeros_like(x)

    def expected_natural(self, stats: Stats) -> Stats:
        """The posterior mean of the natural parameters: the gradient of the log marginal.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.
        """
        return jax.grad(lambda s: self.log_marginal(s).sum())(stats)

    def log_predictive(
        self, stats: Stats, x: Float[Array, "..."], effect: Effect
    ) -> Float[Array, "..."]:
        """The log posterior predictive density of encoded values, broadcast against the blocks.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.
        x : array
            Encoded values.
        effect : array or float
            Each value's combined row and column effect.
        """
        with_x = self.log_marginal(stats + self.statistics(x, effect))
        return with_x - self.log_marginal(stats) + self.log_base(x, effect)

    def predictive_args(self, stats: Stats, effect: Effect) -> tuple[Float[Array, "..."], ...]:
        """The arguments of ``predictive_law``. Only intervals need the two.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.
        effect : array or float
            The combined row and column effect, broadcast against the blocks.

        Returns
        -------
        tuple of arrays
            The parameters of each block's posterior predictive distribution.
        """
        raise NotImplementedError(f"Intervals need {type(self).__name__}.predictive_args.")

    def predictive_law(self, *args: Float[np.ndarray, "..."]) -> Any:
        """The posterior predictive of encoded values, as a frozen SciPy distribution.

        Parameters
        ----------
        *args : NumPy arrays
            What ``predictive_args`` returns.
        """
        raise NotImplementedError(f"Intervals need {type(self).__name__}.predictive_law.")

    def product(self, natural: Stats, count: Float[Array, "*cells"]) -> Distribution:
        """The normalised product of ``count`` densities whose natural parameters have this sum.

        Only overlapping blocks need it.

        Parameters
        ----------
        natural : array of shape (..., n_statistics)
            For each cell, the sum of the densities' natural parameters.
        count : array
            For each cell, the number of densities.

        Returns
        -------
        numpyro.distributions.Distribution
            The distribution of each cell's encoded value.
        """
        raise NotImplementedError(f"Overlapping blocks need {type(self).__name__}.product.")

    def log_product(
        self, natural: Stats, count: Float[Array, "*cells"], x: Float[Array, "*cells"]
    ) -> Float[Array, "*cells"]:
        """The log density of ``product``. Override it if there is a faster formula.

        Parameters
        ----------
        natural : array of shape (..., n_statistics)
            For each cell, the sum of the densities' natural parameters.
        count : array
            For each cell, the number of densities.
        x : array
            Encoded values.
        """
        return self.product(natural, count).log_prob(x.astype(jnp.int32) if self.n_levels else x)

    def block_sites(self) -> Params:
        """In a NumPyro model, draw parameters from the prior and record ``readable``'s values.

        Returns
        -------
        dict of arrays
            The sampled parameters, by site name.
        """
        params = self._prior_sites()
        for name, value in self.readable(params).items():
            numpyro.deterministic(name, value)
        return params

    def summary(self, stats: Stats) -> Params:
        """Posterior point estimates of the blocks' parameters, for ``fit.block_params``.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.

        Returns
        -------
        dict of arrays
            By name; by default only ``"mean"``.
        """
        return {"mean": self.mean(stats, self.neutral_effect)}

    def readable(self, params: Params) -> Params:
        """The quantities in ``summary`` that are not themselves sites, for one posterior draw.

        Parameters
        ----------
        params : dict of arrays
            Block parameters, as ``parameters`` returns them.

        Returns
        -------
        dict of arrays
            By name; by default only ``"mean"``.
        """
        return {"mean": self.distribution(params, self.neutral_effect).mean}

    def contrast(self, key: Array, stats: Float[Array, " stats"]) -> Float[Array, " stats"]:
        """Weights that turn statistics into a centred score, for the spectral start.

        Parameters
        ----------
        key : JAX random key
            For families whose scores are random, such as unordered categories.
        stats : array of shape (n_statistics,)
            The sufficient statistics pooled over the data.
        """
        return jax.grad(lambda s: self.mean(s, self.neutral_effect))(stats)

    # From the data's values to the family's.

    def bind(self, profile: Profile) -> Self:
        """A copy in which the settings left as None are taken from the data.

        Parameters
        ----------
        profile : Profile
            Summary statistics of the observed values.
        """
        return self

    def in_support(self, values: Float[np.ndarray, " cells"]) -> Bool[np.ndarray, " cells"]:
        """Which values the family can produce.

        Parameters
        ----------
        values : NumPy array
            Values in the data's units.

        Returns
        -------
        bool array
            One flag per value.
        """
        return np.ones(len(values), bool)

    @property
    def support(self) -> str:
        """What values are allowed and what else to try, for the error message."""
        return "Choose another family."

    def encode(self, values: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        """The values in the form that ``distribution`` is over.

        Parameters
        ----------
        values : NumPy array
            Values in the data's units.
        """
        return values

    def decode(self, x: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        """The inverse of ``encode``.

        Parameters
        ----------
        x : NumPy array
            Encoded values.
        """
        return x

    @property
    def n_statistics(self) -> int:
        """The number of sufficient statistics."""
        if self._is_ours:
            return self.statistics(np.zeros(()), 1.0).shape[-1]  # type: ignore[arg-type]
        return jax.eval_shape(lambda: self.statistics(jnp.zeros(()), 0.0)).shape[-1]

    @property
    def n_levels(self) -> int:
        """If the statistics are one-hot, how many; kernels then work from tables. Otherwise 0."""
        return 0

    def probabilities(self, stats: Stats) -> Stats:
        """With levels, the posterior predictive probability of each.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.

        Returns
        -------
        array of shape (..., n_levels)
            One probability vector per block.
        """
        levels = jnp.arange(self.n_levels, dtype=float)
        return jnp.exp(self.log_predictive(stats[..., None, :], levels, 0.0))

    # Row and column covariates.

    @property
    def effects(self) -> str | None:
        """How rows and columns act on a value besides their clusters: "scale", "shift" or None.

        For ``ByColumn`` it is "type": an entry's effect is the number of its column's type.
        """
        return None

    @property
    def neutral_effect(self) -> float:
        """The effect that changes nothing."""
        return 1.0 if self.effects == "scale" else 0.0

    def combine(self, row: Float[Array, "..."], col: Float[Array, "..."]) -> Float[Array, "..."]:
        """An entry's effect, from its row's and its column's.

        Parameters
        ----------
        row, col : arrays
            The effects of each entry's row and of its column.

        Returns
        -------
        array
            Their product if ``effects`` is ``"scale"``, and otherwise their sum.
        """
        return row * col if self.effects == "scale" else row + col

    def for_prediction(self, doubt: Float[Array, "..."]) -> Self:
        """A copy whose predictive density is normalised, and includes uncertainty in the effects.

        Parameters
        ----------
        doubt : array
            The posterior variance of the combined row and column effect.
        """
        return self

    # Parameters that all blocks share. They live in the family's own fields.

    def shared(self) -> Params:
        """The parameters that all blocks share, by the names of their fields and NumPyro sites."""
        return {}

    def draw_shared(self) -> Self:
        """A copy whose shared parameters are NumPyro sites."""
        return self

    def refit(self, stats: Stats, held: tuple[str, ...] = ()) -> Self:
        """A copy whose shared parameters are updated to raise ``log_evidence(stats)``.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.
        held : tuple of str
            The names of shared parameters to keep fixed.
        """
        return self

    def resample(self, key: Array, stats: Stats) -> Self:
        """A Markov step on the shared parameters that leaves ``exp(log_evidence)`` invariant.

        Parameters
        ----------
        key : JAX random key
            The source of the step's randomness.
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.

        Returns
        -------
        Family
            A copy with the new shared parameters.
        """
        return self

    def log_evidence(self, stats: Stats) -> Float[Array, ""]:
        """The collapsed log joint: all blocks' log marginals plus the shared parameters' prior.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.
        """
        return self.log_marginal(stats).sum()

    # What the rest of the package asks of a family, in place of testing its type.

    @property
    def _kind(self) -> str:
        """One of ``KINDS``."""
        return "real"

    @property
    def _parts(self) -> tuple["Family", ...]:
        """The family of each type of column."""
        return (self,)

    @property
    def _is_ours(self) -> bool:
        """Whether none of its code is a user's."""
        kinds = map(type, (self, *self._parts))
        return all(kind.__module__.startswith("coclust_ppl.") for kind in kinds)

    @property
    def _origin(self) -> float:
        """The value that is encoded as zero."""
        return float(self.decode(np.zeros(1))[0])

    @property
    def _dispersion(self) -> float:
        """For counts, the coefficient of the squared mean in the variance."""
        return 0.0

    @property
    def _by_quadrature(self) -> bool:
        """Whether ``log_marginal`` has no closed form, and so is costly."""
        return False

    def _description(self) -> list[str]:
        """Its name, and the settings that change what it models."""
        return [type(self).__name__, *["degree-corrected"] * (self.effects == "scale")]

    def _as_typed(self) -> str:
        """What a user types for this kind of family."""
        if self.effects == "scale":
            return f"cc.families.{type(self).__name__}(degree_corrected=True)"
        return repr(self._setting) if self._setting else type(self).__name__

    def _unbound(self) -> "Family":
        """The same kind of family, without what its prior took from the data."""
        return self

    def _held(self) -> dict[str, float]:
        """For ``fit.hyperparams``, what was learnt before the fit and then held."""
        return {}

    def _slopes(self, stats: Float[np.ndarray, "*blocks stats"]) -> Any:
        """For a built-in family, ``expected_natural`` in NumPy."""
        raise NotImplementedError

    def _prior_sites(self, shape: tuple[int, ...] = ()) -> Params:
        return self.parameters(jnp.zeros((*shape, self.n_statistics)))

    def _of_zeros(
        self, zero: Any, own: Float[Array, " own"], other: Float[Array, " other"], weights: Array
    ) -> Float[Array, "own stats width"]:
        """Each item's statistics if every cell were zero, summed with the other side's weights.

        They are at most quadratic in the other side's effect, so interpolating through three values
        of it is exact, and separates rows from columns.
        """
        basis = xp.stack([other * (other - 1) / 2, 1 - other * other, other * (other + 1) / 2])
        effect = self.combine(own[:, None], xp.array([-1.0, 0.0, 1.0]))
        at_nodes = self.statistics(xp.full_like(effect, zero), effect)
        return xp.einsum("uqs,qw->usw", at_nodes, basis @ weights)

    def _with(self, **changes: Any) -> Self:
        """Like ``dataclasses.replace``, without the checks, so that fields may be tracers."""
        family = copy.copy(self)
        vars(family).update(changes)
        return family

    def _check(self, check: Callable[[str, Any], Any], *names: str, optional: bool = False) -> None:
        """Replace each named setting by its checked form. A sampled value stays as it is."""
        for name in names:
            value, label = getattr(self, name), f"{type(self).__name__}'s {name}"
            if isinstance(value, jax.Array) and name in self._may_be_sampled:
                for x in () if isinstance(value, jax.core.Tracer) else np.ravel(value):
                    check(label, float(x))
            elif not (optional and value is None):
                vars(self)[name] = check(label, value)

    def _flatten(self) -> tuple[list[Any], tuple[Any, Any]]:
        fields = [(field.name, getattr(self, field.name)) for field in dataclasses.fields(self)]
        static = tuple(
            (name, x)
            for name, x in fields
            if isinstance(x, int | str | None)
            or (isinstance(x, tuple) and name not in self._may_be_sampled)
        )
        traced = {name: value for name, value in fields if name not in dict(static)}
        return list(traced.values()), (tuple(traced), static)

    def _flatten_with_keys(self) -> tuple[list[Any], tuple[Any, Any]]:
        leaves, layout = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), leaves, strict=True)), layout

    @classmethod
    def _unflatten(cls, layout: Any, leaves: Any) -> Self:
        traced, static = layout
        family = object.__new__(cls)
        vars(family).update([*static, *zip(traced, leaves, strict=True)])
        return family
