"""A posterior's clustering as tables, in the user's own names."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from coclust_ppl._data.convert import show_some
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.levels import Shown
from coclust_ppl._run.samples import Samples
from coclust_ppl.inference.common.posterior import Posterior, consensus_of


def memberships(data: Dataset, shown: Shown, axis: int) -> pd.DataFrame:
    table = pd.DataFrame(shown.clustering.memberships[axis], data.schema.names[axis], copy=True)
    return table.rename_axis(columns=shown.structure.unit)


def labels(data: Dataset, shown: Shown, axis: int) -> pd.Series:
    structure = shown.structure
    return pd.Series(
        structure.labels(shown.clustering, axis), data.schema.names[axis], name=structure.unit
    )


def consensus(data: Dataset, posterior: Posterior, level: Shown, axis: int) -> pd.Series:
    """Numbered like the labels, as far as clusters match."""
    shown, seen = labels(data, level, axis), data.seen[axis]
    if posterior.consensus is not None:
        return shown
    found, own = consensus_of(posterior, axis, seen)[seen], shown.to_numpy()
    width = max(found.max(), own.max()) + 1
    shared = np.bincount(found * width + own[seen], minlength=width**2).reshape(width, width)
    numbers = linear_sum_assignment(-shared)[1]
    shown.iloc[np.flatnonzero(seen)] = numbers[found]
    return shown


def block_params(data: Dataset, shown: Shown) -> dict[str, Any]:
    tables, axes = dict(shown.clustering.block_params), shown.structure.axes
    if data.schema.categories is not None:
        tables.pop("mean", None)
    if data.schema.types is not None and {"probability", "probabilities"} & {*tables}:
        tables |= _by_level(data, shown, tables.pop("probabilities", None))
    if data.family.n_levels and (by_level := tables.pop("probabilities", None)) is not None:
        for i, level in enumerate(data.schema.levels):
            tables[_chance_of(level)] = by_level[..., i]

    def labelled(name: str, x: np.ndarray) -> Any:
        if x.ndim == 1:
            return pd.Series(x, name=name, copy=True).rename_axis(axes[0])
        return pd.DataFrame(x, copy=True).rename_axis(index=axes[0], columns=axes[1])

    return {name: labelled(name, x) for name, x in tables.items() if x.ndim == len(axes)}


def _by_level(data: Dataset, shown: Shown, by_position: Any) -> dict[str, np.ndarray]:
    """Each level's probability, averaged over the columns of a cluster that have that level."""
    found = shown.clustering
    sums: dict[str, np.ndarray] = {}
    for j, cluster in enumerate(shown.structure.labels(found, 1)):
        if data.schema.coding is None or j not in data.schema.coding.levels:
            continue
        larger = found.block_params.get(
            "probability", np.full_like(found.block_params["mean"], np.nan)
        )
        own = np.column_stack([1 - larger[:, cluster], larger[:, cluster]])
        own = by_position[:, cluster] if np.isnan(own).any() else own
        for level, chances in zip(data.schema.levels_of(j), own.T, strict=False):
            total = sums.setdefault(_chance_of(level), np.zeros((2, *larger.shape)))
            total[..., cluster] += [chances, np.ones(len(chances))]
    return {name: x / np.where(n > 0, n, np.nan) for name, (x, n) in sums.items()}


def _chance_of(level: Any) -> str:
    return f"P({level if isinstance(level, str) else f'{level:.10g}'})"


def blocks(data: Dataset, shown: Shown) -> pd.DataFrame:
    rows, cols = shown.structure.biclusters(shown.clustering)
    table = {"n_rows": rows.sum(1), "n_cols": cols.sum(1)}
    table |= {name: x.to_numpy().ravel() for name, x in block_params(data, shown).items()}
    table["rows"] = [data.schema.row_names[members].tolist() for members in rows]
    table["cols"] = [data.schema.col_names[members].tolist() for members in cols]
    return pd.DataFrame(table).rename_axis("block")


def count_posterior(samples: Samples) -> pd.DataFrame:
    probabilities = {
        name.removeprefix("occupied_"): pd.Series(x.ravel()).value_counts(normalize=True)
        for name, x in samples.label_free.items()
        if name.startswith("occupied_")
    }
    return pd.DataFrame(probabilities).fillna(0.0).sort_index().rename_axis("count")


def sizes(shown: Shown) -> list[tuple[str, str]]:
    """For the summary."""
    structure, found = shown.structure, shown.clustering
    facts = structure.facts(found)
    for axis, title in enumerate(("rows", "columns")):
        counts, outside = (
            structure.members(found, axis).sum(1),
            int((structure.labels(found, axis) < 0).sum()),
        )
        parts = [f"{structure.unit} sizes {show_some(counts, 20)}"] if len(counts) else []
        parts += [f"{outside:,} in no block"] if outside else []
        facts.append((title, "; ".join(parts)))
    return facts
