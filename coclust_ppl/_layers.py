"""Looking into the layers of an additive fit."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from coclust_ppl._lookup import find, is_one
from coclust_ppl.inference.additive.structure import in_order
from coclust_ppl.inference.alignment import AXES
from coclust_ppl.inference.draws import Draws
from coclust_ppl.models import additive
from coclust_ppl.models.errors import InputError, check_count

if TYPE_CHECKING:
    from coclust_ppl._fit import Fit


def showing(fit: "Fit", number: int) -> "Fit":
    draws = _draws(fit, "layer")
    if check_count("number", number, least=0) >= (n_layers := draws.values["mean"].shape[1]):
        raise InputError(f"There is no layer {number}. They are numbered 0 to {n_layers - 1}.")
    order = _by_strength(draws)
    values = in_order(
        draws.values, draws.structure(), np.append(order[number], np.delete(order, number))
    )
    return replace(fit, _posterior=replace(draws, values=values))


def explain(fit: "Fit", row: Any, col: Any) -> pd.DataFrame:
    draws, at = _draws(fit, "explain"), []
    for name, names, axis in (
        (row, fit._data.row_names, "row"),
        (col, fit._data.col_names, "column"),
    ):
        if not is_one(name, names) or name not in names:
            raise InputError(f"explain takes the name of one fitted {axis}; got {name!r}.")
        at.append(find(names, [name], axis)[0])
    sites, order = draws.values, _by_strength(draws)
    family: Any = draws.family
    labels, biases, noises = (
        [sites[f"{axis}_{part}"][:, i] for axis, i in zip(AXES, at, strict=True)]
        for part in ("labels", "bias", "precision")
    )
    layers = sites["standard_mean"][
        np.arange(len(draws))[:, None], order, *(z[:, order] for z in labels)
    ]
    terms = np.column_stack([sites["offset"], biases[0] - sites["offset"], biases[1], layers])
    precision = (additive.noise_precision(sites) * noises[0] * noises[1])[:, None]

    running = terms.cumsum(1)
    if family.n_levels:
        above = ndtr((running[..., None] - sites["cuts"][:, None]) * np.sqrt(precision)[..., None])
        running = family.levels[0] + above @ np.diff(family.levels)
    else:
        running = family.loc + family.scale * running
    effects = np.diff(running, prepend=0)
    names = ["overall", "row bias", "column bias", *(f"layer {k}" for k in range(len(order)))]
    table = {"effect": effects.mean(0), "sd": effects.std(0), "prediction": running.mean(0)}
    for axis, z in zip(AXES, labels, strict=True):
        likeliest = [np.bincount(z[draws.shown, k]).argmax() for k in order]
        table[f"{axis}_cluster"] = pd.array([None] * 3 + likeliest, "Int64")
    return pd.DataFrame(table, pd.Index(names, name="term"))


def _by_strength(draws: Draws) -> np.ndarray:
    return np.argsort(-draws.clustering.hyperparams["layer_strength"], kind="stable")


def _draws(fit: "Fit", wanted: str) -> Draws:
    if not (isinstance(fit._posterior, Draws) and fit._posterior.sites.kind == "layers"):
        raise InputError(f"{wanted} is for a fit of AdditiveCC, and this is of {fit.model!r}.")
    return fit._posterior
