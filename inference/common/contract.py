"""Holding a user's kernel to its contract: a state of arrays of fixed shapes and types."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature, named_leaves
from coclust_ppl.inference.core.numerics import HANDLERS
from coclust_ppl.inference.core.statistics import as_arrays
from coclust_ppl.inference.structures.base import Site
from coclust_ppl.models import Entries
from coclust_ppl.models.errors import InputError
from coclust_ppl.models.families import Family


class Data(NamedTuple):
    """What the user's ``prepare`` gave, and the model's arguments."""

    own: Any
    entries: Entries
    family: Family


@dataclass(frozen=True)
class Held(Kernel):
    """Runs ``kernel`` on the ``program`` that has these ``sites``, and keeps those in ``kept``.

    A user's program is new in every fit, so the kernel is compiled afresh and need not be hashable.
    """

    program: Program
    kept: tuple[str, ...]
    kernel: Kernel = field(compare=False)
    sites: dict[str, Site] = field(compare=False)

    def __post_init__(self) -> None:
        vars(self).update(
            {name: getattr(self.kernel, name) for name in ("version", "jit", "tempers")}
        )

    def prepare(self, entries: Entries, family: Family) -> Data:
        on_device = jax.device_put(entries)
        own = self.kernel.prepare(on_device if self.jit else jax.device_get(entries), family)
        return Data(own, on_device, as_arrays(family))

    def init(self, key: Array, data: Data) -> Any:
        with HANDLERS:
            return self._arrays(self.kernel.init(key, self._own(data)), "init")

    def step(
        self, key: Array, state: Any, data: Data, temperature: Temperature
    ) -> tuple[Any, Info]:
        # Some of JAX's samplers take only its default generator.
        key = jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
        # A copy, since a step may write into the state that the driver still needs.
        given = jax.tree.map(jnp.asarray if self.jit else np.array, state)
        with HANDLERS:
            result = self.kernel.step(key, given, self._own(data), temperature)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Info)):
            raise InputError(
                f"{self._name}.step must return the new state and a cc.kernels.Info()."
            )
        new, (objective, ready) = self._like_the_first(result[0], state, "step"), result[1]
        if objective is not None and np.ndim(objective):
            raise InputError(f"{self._name}.step gave an objective that is not one number. Sum it.")
        return new, Info(objective, ready)

    @property
    def _name(self) -> str:
        return self.kernel._name

    def _like(self, sites: Sites, data: Data) -> Any:
        if "_first" not in vars(self):
            vars(self)["_first"] = self.init(jax.random.key(0), data)
        return vars(self)["_first"]

    def _own(self, data: Data) -> Any:
        if self.jit:
            return data.own
        return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, data.own)

    def _arrays(self, state: Any, method: str) -> Any:
        leaves = [self._array(x, name, method) for name, x in named_leaves(state).items()]
        return jax.tree.unflatten(jax.tree.structure(state), leaves)

    def _array(self, x: Any, name: str, method: str) -> Any:
        is_key = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        if is_key or not isinstance(x, jax.Array | np.ndarray | np.number | np.bool_ | int | float):
            raise InputError(
                f"{self._name}.{method} gives {name!r} as a {type(x).__name__}. A state holds "
                "arrays of numbers only; every step gets a fresh key, and settings go in fields."
            )
        return jnp.asarray(x, jnp.result_type(x)) if self.jit else np.asarray(x)

    def _like_the_first(self, state: Any, first: Any, method: str) -> Any:
        """The state, if it has the parts and shapes that ``init`` gave, in their types."""
        new, old = named_leaves(self._arrays(state, method)), named_leaves(first)
        fix = "A state keeps the parts, shapes and types that init gave it."
        if odd := sorted(new.keys() ^ old.keys()):
            verb = "adds" if odd[0] in new else "leaves out"
            raise InputError(f"{self._name}.{method} {verb} {odd[0]!r}. {fix}")
        for name, x in old.items():
            if new[name].shape != x.shape:
                raise InputError(
                    f"{self._name}.{method} changes the shape of {name!r} from {x.shape} to "
                    f"{new[name].shape}. {fix}"
                )
            if not np.can_cast(new[name].dtype, x.dtype, "same_kind"):
                raise InputError(
                    f"{self._name}.{method} changes the type of {name!r} from {x.dtype} to "
                    f"{new[name].dtype}. {fix}"
                )
        leaves = [new[name].astype(x.dtype) for name, x in old.items()]
        return jax.tree.unflatten(jax.tree.structure(first), leaves)
