"""A fit's clustering as tables, in the user's own names."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coclust_ppl._names import show_some
from coclust_ppl.inference.clustering import Layer
from coclust_ppl.models.errors import InputError

if TYPE_CHECKING:
    from coclust_ppl._fit import Fit


def memberships(fit: "Fit", axis: int) -> pd.DataFrame:
    found = fit._posterior.clustering
    table = pd.DataFrame(found.memberships[axis], fit._data.names[axis], copy=True)
    return table.rename_axis(columns=found.unit)


def labels(fit: "Fit", axis: int) -> pd.Series:
    found = fit._posterior.clustering
    return pd.Series(found.labels(axis), fit._data.names[axis], name=found.unit)


def block_params(fit: "Fit") -> dict[str, Any]:
    found = fit._posterior.clustering
    tables = dict(found.block_params)
    if fit._data.categories is not None:
        tables.pop("mean", None)
    if fit.family.n_levels and (by_level := tables.pop("probabilities", None)) is not None:
        for i, level in enumerate(fit._data.levels):
            tables[f"P({level if isinstance(level, str) else f'{level:.10g}'})"] = by_level[..., i]

    def labelled(name: str, x: np.ndarray) -> Any:
        if x.ndim == 1:
            return pd.Series(x, name=name, copy=True).rename_axis(found.axes[0])
        return pd.DataFrame(x, copy=True).rename_axis(index=found.axes[0], columns=found.axes[1])

    return {name: labelled(name, x) for name, x in tables.items() if x.ndim == len(found.axes)}


def blocks(fit: "Fit") -> pd.DataFrame:
    found = fit._posterior.clustering
    rows, cols = found.biclusters()
    table = {"n_rows": rows.sum(1), "n_cols": cols.sum(1)}
    table |= {name: found.by_block(x.to_numpy()) for name, x in block_params(fit).items()}
    table["rows"] = [fit._data.names[0][members].tolist() for members in rows]
    table["cols"] = [fit._data.names[1][members].tolist() for members in cols]
    return pd.DataFrame(table).rename_axis("block")


def count_posterior(fit: "Fit") -> pd.DataFrame:
    if fit._samples is None:
        raise InputError(
            f"method={fit.method!r} gives one answer, not a posterior over counts. Use a sampler."
        )
    shares = {
        name.removeprefix("occupied_"): pd.Series(x.ravel()).value_counts(normalize=True)
        for name, x in fit._samples.label_free.items()
        if name.startswith("occupied_")
    }
    if not shares:
        raise InputError(f"{fit.model!r} does not learn a number of clusters.")
    return pd.DataFrame(shares).fillna(0.0).sort_index().rename_axis("count")


def sizes(fit: "Fit") -> list[tuple[str, str]]:
    """For the summary."""
    found, facts = fit._posterior.clustering, []
    if len(found.axes) == 1:
        facts.append(("blocks", str(len(found.biclusters()[0]))))
    if isinstance(found, Layer):
        listed = ", ".join(f"{x:.2g}" for x in found.strengths)
        facts.append(("layers", f"strengths {listed}; the first is shown"))
    for axis, title in enumerate(("rows", "columns")):
        counts, outside = found.members(axis).sum(1), int((found.labels(axis) < 0).sum())
        parts = [f"{found.unit} sizes {show_some(counts, 20)}"] if len(counts) else []
        parts += [f"{outside:,} in no block"] if outside else []
        facts.append((title, "; ".join(parts)))
    return facts
