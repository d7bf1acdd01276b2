"""Columns of several types: the multiple latent block model's likelihood."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.primitives import Messenger

from coclust_ppl.models.errors import InputError, check_choice
from coclust_ppl.models.families.base import NAMED, Effect, Family, Params, Stats
from coclust_ppl.models.families.special import xp


@dataclass(frozen=True)
class ByColumn(Family):
    """A family for each column, as in Selosse, Jacques and Biernacki (2020).

    Rows share one clustering, and columns cluster within their type. Columns have one type if they
    have the same family, and if it has levels, the same number of them.

    Parameters
    ----------
    columns : dict, optional
        By column name, a family or its name. ``"ordered"`` is a categorical whose levels have an
        order, and ``"auto"`` chooses by the column's values.
    default : str or Family
        The same for the columns that are not listed.

    Examples
    --------
    >>> import coclust_ppl as cc
    >>> cc.families.ByColumn({"age": "gaussian", "smoker": "bernoulli"})
    ByColumn({'age': 'gaussian', 'smoker': 'bernoulli'})
    """

    columns: Any = None
    default: Any = "auto"
    _: KW_ONLY
    # A block holds parameters for every type, and an entry's effect is the number of its own.
    _types: tuple[str, ...] = field(default=(), init=False)
    _parts: tuple[Family, ...] = field(default=(), init=False)

    _setting: ClassVar[str] = "by-column"

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping | None):
            raise InputError(
                f"ByColumn takes a dict from column names to families; got {self.columns!r}."
            )
        columns = {name: _checked(repr(name), x) for name, x in (self.columns or {}).items()}
        vars(self).update(columns=columns, default=_checked("default", self.default))
        vars(self).update(_types=(), _parts=())

    @property
    def parts(self) -> dict[str, Family]:
        """After a fit, each type's family, by the type's name."""
        return dict(zip(self._types, self._parts, strict=True))

    @property
    def effects(self) -> str | None:
        return "type"

    def statistics(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells stats"]:
        own = [xp.asarray(effect == t)[..., None] for t in range(len(self._parts))]
        each = self._of_values(lambda part, x: part.statistics(x, 0.0), x, effect)
        return xp.concatenate([xp.where(*pair, 0) for pair in zip(own, each, strict=True)], -1)

    def log_base(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells"]:
        return _chosen(effect, self._of_values(lambda part, x: part.log_base(x, 0.0), x, effect))

    def log_marginal(self, stats: Stats) -> Float[Array, "*blocks"]:
        return sum((part.log_marginal(x) for part, x in self._split(stats)), xp.zeros(()))

    def parameters(self, stats: Stats) -> Params:
        return self._joined(lambda part, x: part.parameters(x), self._split(stats))

    def natural(self, params: Params) -> Stats:
        return jnp.concatenate([part.natural(x) for part, x in self._own(params)], -1)

    def distribution(self, params: Params, effect: Effect) -> dist.Distribution:
        return _Chosen([part.distribution(x, 0.0) for part, x in self._own(params)], effect)

    def mean(self, stats: Stats, effect: Effect) -> Float[Array, "*blocks"]:
        return _chosen(effect, [part.mean(x, 0.0) for part, x in self._split(stats)])

    def summary(self, stats: Stats) -> Params:
        return self._joined(lambda part, x: part.summary(x), self._split(stats))

    def readable(self, params: Params) -> Params:
        return self._joined(lambda part, x: part.readable(x), self._own(params))

    def contrast(self, key: Array, stats: Float[Array, " stats"]) -> Float[Array, " stats"]:
        # Each type's, in about its standard deviations.
        scores = []
        for t, (part, x) in enumerate(self._split(stats)):
            score = part.contrast(jax.random.fold_in(key, t), x)
            if part.n_levels:
                variance = part.probabilities(x) @ score**2
            else:
                # A count's variance is about its mean, and any other type has a unit scale.
                mean = part.mean(x, 0.0)
                step = part.statistics(mean + 1, 0.0) - part.statistics(mean, 0.0)
                spread = getattr(part, "scale", jnp.sqrt(1 + jnp.abs(mean)))
                variance = (spread * step @ score) ** 2
            scores.append(score * jax.lax.rsqrt(variance + 1e-300))
        return jnp.concatenate(scores)

    def for_prediction(self, doubt: Float[Array, "..."]) -> Self:
        return self._with(_parts=tuple(part.for_prediction(doubt) for part in self._parts))

    def __hash__(self) -> int:
        return hash((tuple(self.columns or ()), self.default))

    def __repr__(self) -> str:
        shown = [repr(self.columns)] * bool(self.columns)
        shown += [f"default={self.default!r}"] * (self.default != "auto")
        return f"ByColumn({', '.join(shown)})"

    def _unbound(self) -> Family:
        return ByColumn({name: x._unbound() for name, x in self.columns.items()})

    def _held(self) -> dict[str, float]:
        return {name: x for part in self._parts for name, x in part._held().items()}

    def _slopes(self, stats: Any) -> Any:
        return np.concatenate([part._slopes(x) for part, x in self._split(stats)], -1)

    @property
    def _slices(self) -> list[slice]:
        """Where each type's statistics lie."""
        ends = np.cumsum([0, *(part.n_statistics for part in self._parts)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def _prior_sites(self, shape: tuple[int, ...] = ()) -> Params:
        return self._joined(lambda part, _: part._prior_sites(shape), self._own({}))

    def _of_values(self, function: Callable[..., Array], x: Array, effect: Effect) -> list[Array]:
        """Other types' values become zeros, so that no part meets one outside its support."""
        return [function(p, xp.where(effect == t, x, 0.0)) for t, p in enumerate(self._parts)]

    def _split(self, stats: Stats) -> list[tuple[Family, Any]]:
        return [(p, stats[..., at]) for p, at in zip(self._parts, self._slices, strict=True)]

    def _own(self, params: Params) -> list[tuple[Family, Any]]:
        return [(part, of_type(params, name)) for name, part in self.parts.items()]

    def _joined(self, function: Callable[..., Params], pairs: list[tuple[Family, Any]]) -> Params:
        joined: Params = {}
        for name, pair in zip(self._types, pairs, strict=True):
            with _Prefixed(name):
                joined |= {prefixed(name, key): x for key, x in function(*pair).items()}
        return joined

    def _flatten(self) -> tuple[list[Any], tuple[Any, Any]]:
        # The columns' names play no part in compiled code, and must not force a compilation.
        static = ("columns", None), ("default", "auto"), ("_types", self._types)
        return [self._parts], (("_parts",), static)


def prefixed(kind: str, name: str) -> str:
    """The name of a type's own site."""
    return f"{kind}.{name}"


def of_type(named: Mapping[str, Any], kind: str) -> dict[str, Any]:
    """One type's own sites, under their plain names."""
    prefix = prefixed(kind, "")
    return {name.removeprefix(prefix): x for name, x in named.items() if name.startswith(prefix)}


class _Prefixed(Messenger):
    """Unlike NumPyro's ``scope``, it leaves the plates' names alone."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def process_message(self, msg: dict[str, Any]) -> None:
        msg["name"] = prefixed(self.kind, msg["name"])


class _Chosen(dist.Distribution):
    """For each cell, the one of ``parts`` that its type names."""

    support = dist.constraints.real
    pytree_data_fields = ("parts", "types")

    def __init__(self, parts: list[dist.Distribution], types: Any) -> None:
        self.parts, self.types = parts, types
        super().__init__(jnp.broadcast_shapes(jnp.shape(types), *(x.batch_shape for x in parts)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys, parts = jax.random.split(key, len(self.parts)), self.parts
        each = [
            x.expand(self.batch_shape).sample(k, sample_shape)
            for x, k in zip(parts, keys, strict=True)
        ]
        return _chosen(self.types, each)

    def log_prob(self, value: Array) -> Array:
        each = []
        for t, part in enumerate(self.parts):
            own = jnp.where(self.types == t, value, 0)
            each.append(part.log_prob(own.astype(int) if part.support.is_discrete else own))
        return _chosen(self.types, each)

    @property
    def mean(self) -> Array:
        def of(part: Any) -> Array:
            if not isinstance(part, dist.CategoricalProbs):
                return part.mean
            return part.probs @ jnp.arange(part.probs.shape[-1])

        return _chosen(self.types, [of(part) for part in self.parts])


def _chosen(types: Any, each: list[Array]) -> Array:
    return functools.reduce(xp.add, [xp.where(types == t, x, 0.0) for t, x in enumerate(each)])


def _checked(name: str, setting: Any) -> str | Family:
    if not isinstance(setting, Family):
        plain = [key for key, kind in NAMED.items() if kind is not ByColumn]
        text = setting.lower() if isinstance(setting, str) else setting
        return check_choice(f"ByColumn's family for {name}", text, ["auto", "ordered", *plain])
    if setting.effects or setting.shared():
        raise InputError(
            f"ByColumn's family for {name} has row and column effects or shared parameters, which "
            "only a family of the whole table can have."
        )
    return setting
