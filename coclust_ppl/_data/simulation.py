"""A simulated matrix that remembers what made it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from coclust_ppl._data.by_column import grouped, type_of, with_parts
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.schema import Schema
from coclust_ppl._data.settings import named
from coclust_ppl._util import require_memory
from coclust_ppl.families import ByColumn, Family, Profile
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.numerics import in_double, run_model
from coclust_ppl.models import Entries
from coclust_ppl.models.errors import InputError, check_count

# With no data to take defaults from, a simulation is of mean 3 and unit scale, or of five ratings.
STOCK_PROFILE = Profile(1, 3.0, 1.0, 1.0, 5.0, True, np.arange(1.0, 6.0))
# The families of a ByColumn's "auto" columns, in turn.
STOCK_TYPES = "gaussian", "bernoulli", "poisson", "categorical"


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Matrix):
    """A :class:`Matrix` with ``truth``: the latent values that generated it, by name."""

    truth: dict[str, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def _of(values: Float[np.ndarray, "rows cols"], truth: dict[str, np.ndarray]) -> "Simulation":
        return Simulation(**vars(Matrix.from_dense(values)), truth=truth)


def check_shape(shape: Any, bytes_per_cell: int) -> tuple[int, int]:
    """The shape, if it is one and there is enough memory to simulate it."""
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise InputError(f"shape must be (rows, columns); got {shape!r}.")
    shape = check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1])
    n_bytes = bytes_per_cell * shape[0] * shape[1]
    require_memory(n_bytes, f"Simulating {shape}", "Use a smaller shape.")
    return shape


def example(setting: str | Family) -> Matrix:
    """Values that the family can take, with half of the cells missing."""
    rng = np.random.default_rng(0)
    data = stock_data(setting, (40, max(len(getattr(setting, "columns", ())), 40)))
    sizes = data.schema.n_levels(cols := np.arange(data.shape[1]))
    x = data.schema.decode(rng.integers(np.where(sizes, sizes, 5), size=data.shape) * 1.0, cols)
    x = np.where(rng.random(x.shape) < 0.5, np.nan, x * (np.pi if setting == "auto" else 1))
    return Matrix.from_dense(pd.DataFrame(x, columns=data.schema.col_names))


@in_double
def forward(program: Program, entries: Any, family: Any, seed: int) -> dict[str, np.ndarray]:
    """One draw of every site."""
    trace = run_model(program, entries, family, seed=jax.random.key(seed))[1]
    sites = [site for site in trace.values() if site["type"] in ("sample", "deterministic")]
    return {site["name"]: np.asarray(site["value"]) for site in sites}


def stock_data(setting: str | Family, shape: tuple[int, int]) -> Dataset:
    """A full matrix without values, whose family has defaults for when there are no data."""
    family, names, coding = _stock_family(setting, "gaussian"), pd.RangeIndex(shape[1]), None
    if isinstance(family, ByColumn):
        if not all(name in names for name in family.columns):
            if len(family.columns) > shape[1]:
                raise InputError(
                    f"ByColumn names {len(family.columns)} columns, and the shape has {shape[1]}."
                )
            others = [j for j in range(2 * shape[1]) if j not in family.columns]
            names = pd.Index([*family.columns, *others][: shape[1]], tupleize_cols=False)
        each = [
            _stock_family(
                family.columns.get(name, family.default), STOCK_TYPES[j % len(STOCK_TYPES)]
            )
            for j, name in enumerate(names)
        ]
        coding, groups = grouped([type_of(x, np.array(getattr(x, "levels", ()))) for x in each])
        family = with_parts(family._with(_parts=tuple(part for _, part in groups)), names, coding)
    seen = np.ones(shape[0], bool), np.ones(shape[1], bool)
    schema = Schema(pd.RangeIndex(shape[0]), names, family, coding=coding)
    return Dataset(schema, math.prod(shape), seen, None)


def _stock_family(setting: str | Family, automatic: str) -> Family:
    name = {"auto": automatic, "ordered": "categorical"}.get(setting, setting)  # type: ignore[arg-type]
    return named(name).bind(STOCK_PROFILE)


def draw_effects(data: Dataset, seed: int) -> dict[str, np.ndarray]:
    """Typical row and column effects, if the family has any."""
    rng, kind, names = (
        np.random.default_rng(seed),
        data.family.effects,
        ("row_effects", "col_effects"),
    )
    if data.schema.types is not None:
        return dict(
            zip(names, (np.zeros(data.shape[0]), data.schema.types.astype(float)), strict=True)
        )
    return {
        name: rng.gamma(4, 1 / 4, size) if kind == "scale" else rng.normal(0, 0.5, size)
        for name, size in zip(names, data.shape, strict=True)
        if kind
    }


@in_double
def simulate(
    program: Program, setting: str | Family, shape: tuple[int, int], seed: int
) -> Simulation:
    """Run the model forwards over every cell. Per-entry sites are in row order."""
    data = stock_data(setting, shape := check_shape(shape, 400))
    truth = draw_effects(data, seed)
    rows, cols = jnp.indices(shape).reshape(2, -1)
    entries = Entries(rows, cols, None, shape, *map(jnp.asarray, truth.values()))
    truth |= forward(program, entries, data.family, seed)
    values = data.schema.decode(
        truth.pop("value").astype(float).reshape(shape), np.arange(shape[1])
    )
    return replace(Simulation._of(values, truth), col_names=data.schema.col_names)
