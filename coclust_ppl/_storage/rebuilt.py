"""That what was built from a record is something that a fit could have made.

These are the checks that need the family. Each fault is a ValueError.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.simulation import STOCK_PROFILE
from coclust_ppl._data.support import check_support
from coclust_ppl._storage.checks import Record, check_values, require
from coclust_ppl.families import ByColumn, Family
from coclust_ppl.inference.bcc.posterior import Mixture
from coclust_ppl.inference.common.posterior import Posterior
from coclust_ppl.inference.dpcc.optima import Optima
from coclust_ppl.models.errors import InputError

# Exposures are counts or their products, so no power of two beyond this can arise.
MOST_OCTAVE = 256


@contextmanager
def as_damage() -> Iterator[None]:
    """Around a check whose advice is for a user who typed the setting."""
    try:
        yield
    except InputError as error:
        raise ValueError(str(error).partition(". ")[0].rstrip(".")) from error


def checked_settings(kind: Any, saved: Record) -> Record:
    """The settings of one of our families, if its constructor takes them as they are."""
    fields = dataclasses.fields(kind)
    require(saved.keys() == {x.name for x in fields}, "family")
    saved = {name: x.item() if isinstance(x, np.ndarray) else x for name, x in saved.items()}
    with as_damage():
        made = vars(kind(**{x.name: saved[x.name] for x in fields if x.init}))
    given = {x.name: made[x.name] for x in fields if x.init and saved[x.name] is not None}
    require(all(x == saved[name] for name, x in given.items()), "family")
    require(all(type(made[x.name]) is bool for x in fields if type(x.default) is bool), "family")
    return saved | given


def check_data(data: Dataset) -> None:
    """That the family is bound, and that it fits the coding, the text and the values."""
    family, coding, matrix = data.family, data.schema.coding, data.matrix
    for part in (x for x in family._parts if x._is_ours):
        require(not isinstance(part, ByColumn) and part.bind(STOCK_PROFILE) == part, "family")
        require(max(map(abs, getattr(part, "octaves", [0]))) < MOST_OCTAVE, "family")
    if isinstance(family, ByColumn):
        require(coding and all(isinstance(x, Family) for x in data.family._parts), "columns' types")
        names = [x for x in family.parts if isinstance(x, str)]
        require(len(names) == len(data.family._parts), "columns' types")
    elif data.schema.texts:
        # A column of one word is a Bernoulli too.
        n_texts = max(len(data.schema.levels), 2 * (family._kind == "binary"))
        require(data.schema.categories is not None and family.n_levels == n_texts, "categories")
    if coding is not None:
        require(np.isin(coding.types, range(len(data.family._parts))).all(), "columns' types")
        sizes = np.array([x.n_levels for x in data.family._parts])[coding.types]
        found = [len(coding.levels.get(j, ())) for j in range(data.shape[1])]
        fitting = np.where(data.schema.kinds() == "unordered", sizes >= found, sizes == found)
        require(fitting.all() and np.array_equal(sizes > 0, np.sign(found)), "columns' levels")
        require(all(map(len, coding.levels.values())), "columns' levels")
        for j, texts in data.schema.texts.items():
            require(np.isin(coding.levels[j], range(len(texts))).all(), "columns' categories")
    if matrix is not None:
        if data.schema.categories is not None:
            require(np.isin(matrix._values, range(len(data.schema.categories))).all(), "categories")
        if family._is_ours:
            with as_damage():
                check_support(data.schema, matrix)


def check_posterior(posterior: Posterior, data: Dataset) -> None:
    """That the effects and any conjugate blocks are those of the family."""
    family, (rows, cols) = data.family, posterior.effects.means
    if family.effects == "scale":
        require(all(x.min() >= 0 and x.any() for x in (rows, cols)), "effects")
    elif data.schema.types is not None:
        require(not rows.any() and np.array_equal(cols, data.schema.types), "effects")
    if isinstance(posterior, Optima):
        posterior = posterior._mixture
    if not isinstance(posterior, Mixture):
        return
    arrays, _ = posterior.to_arrays()
    require(arrays["block_stats"].shape[-1] == family.n_statistics, "blocks")
    for name in family.shared():
        x = arrays[name]
        require(x.dtype.kind == "f" and len(x) == len(arrays["block_stats"]), name)
        require(x.shape[1:] == np.shape(getattr(family, name)) and np.isfinite(x).all(), name)
    if family._is_ours:
        for own in getattr(posterior, "_each", [posterior]):
            for name, x in own._tables[0].items():
                check_values(name, x)
