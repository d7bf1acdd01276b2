"""From a model's ``family`` setting and the data to a family that is ready to use."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from coclust_ppl._matrix import Matrix
from coclust_ppl._names import show, show_some
from coclust_ppl.families import Bernoulli, Categorical, Family, Gaussian, Poisson, Profile
from coclust_ppl.models.errors import InputError, check_choice
from coclust_ppl.models.families.poisson import LARGEST_COUNT
from coclust_ppl.models.families.residual import Residual
from coclust_ppl.models.profile import MOST_LEVELS

NAMED: dict[str, Callable[[], Family]] = {
    "gaussian": Gaussian,
    "bernoulli": Bernoulli,
    "categorical": Categorical,
    "poisson": Poisson,
}
SHORT_SCALE = 11


def check_family(family: object) -> str | Family:
    """The setting, if it is "auto", a family's name or a family."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        raise InputError(f"family is the class {family.__name__}; pass {family.__name__}().")
    return check_choice(
        "family", family.lower() if isinstance(family, str) else family, ["auto", *NAMED]
    )


def profile_of(data: Matrix) -> Profile:
    """The profile of the observed values, absent zeros included."""
    values = data._values[~np.isnan(data._values)]
    return Profile.of(values, zeros=data.n_observed - len(values))


def choose_family(setting: str | Family, profile: Profile, categories: pd.Index | None) -> Family:
    """The family, with its defaults taken from the data."""
    if categories is not None:
        return _for_text(setting, categories).bind(profile)
    if setting == "auto":
        return _automatic(profile).bind(profile)
    return (NAMED[setting]() if isinstance(setting, str) else setting).bind(profile)


def check_support(
    family: Family, values: Float[np.ndarray, " cells"], where: Callable[[int], str]
) -> None:
    """Refuse a value that the family cannot produce; ``where(i)`` names the cell of value i."""
    outside = ~np.isnan(values) & ~family.in_support(values)
    if outside.any():
        first, others = int(np.argmax(outside)), int(outside.sum()) - 1
        raise InputError(
            f"The value {values[first]:.15g} at {where(first)}"
            f"{f' (and {others:,} more)' if others else ''} is outside the support of the "
            f"{type(family).__name__} family. {family.support}"
        )


def describe(family: Family) -> str:
    """The family's name, and the settings that change what it models."""
    if isinstance(family, Residual):
        biases = "shrunken biases" if family.shrunken else "row and column means"
        return f"Gaussian, on residuals from {biases}"
    notes = [f"{family.n_levels} levels"] if isinstance(family, Categorical) else []
    if isinstance(family, Poisson):
        notes += [f"shifted by {family.shift:g}"] if family.shift else []
        notes += ["degree-corrected"] if family.degree_corrected else []
    return ", ".join([type(family).__name__, *notes])


def _automatic(profile: Profile) -> Family:
    levels = profile.levels
    if levels is not None:
        if set(levels) <= {0, 1}:
            return Bernoulli()
        if len(levels) == 2:
            return Bernoulli(levels=levels)
        # A small table of measurements also has few values, but they neither repeat nor are round.
        round_steps = (levels * 2 == np.rint(levels * 2)).all() and np.ptp(levels) < SHORT_SCALE
        # Small counts with a long tail repeat too, but are unevenly spaced.
        tailed = profile.whole and len(set(np.diff(levels))) > 1
        repeated = profile.n_values >= 10 * len(levels) and not tailed
        if 2 < len(levels) <= SHORT_SCALE and (round_steps or repeated):
            return Categorical()
    counts = profile.whole and profile.lowest >= 0 and profile.highest <= LARGEST_COUNT
    return Poisson() if counts else Gaussian()


def _for_text(setting: str | Family, categories: pd.Index) -> Family:
    if setting == "auto":
        setting = "bernoulli" if len(categories) == 2 else "categorical"
    family = NAMED[setting]() if isinstance(setting, str) else setting
    if len(categories) > MOST_LEVELS:
        raise InputError(
            f"The values are text with {len(categories):,} categories, such as "
            f"{show(categories[0])}; the most is {MOST_LEVELS}. Merge the rare ones."
        )
    if isinstance(family, Categorical) and family.levels is None:
        return dataclasses.replace(family, levels=range(len(categories)), ordered=False)
    if isinstance(family, Bernoulli) and len(categories) <= 2 and family.levels == (0, 1):
        return family
    raise InputError(
        f"The values are text ({show_some(categories)}), which this family or model "
        "cannot take. Use family='categorical' with BCC, or convert them to numbers."
    )
