"""A model's ``family`` setting: checking it, and putting a bound family into words."""

from collections import Counter

import numpy as np
from jaxtyping import Int

from coclust_ppl.families import Family
from coclust_ppl.models.errors import InputError, check_choice
from coclust_ppl.models.families.base import KINDS, NAMED


def check_family(family: object) -> str | Family:
    """The setting, if it is "auto", a family's name or a family."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        raise InputError(f"family is the class {family.__name__}; pass {family.__name__}().")
    return check_choice(
        "family", family.lower() if isinstance(family, str) else family, ["auto", *sorted(NAMED)]
    )


def named(setting: str | Family) -> Family:
    """The family that any setting but "auto" means, before it is bound."""
    return NAMED[setting]() if isinstance(setting, str) else setting


def describe_family(family: Family, types: Int[np.ndarray, " cols"] | None = None) -> str:
    """The family's name, the settings that change what it models, and any columns' ``types``."""
    counts = Counter(family._parts[t]._kind for t in (() if types is None else types))
    return ", ".join(family._description() + [f"{counts[x]} {x}" for x in KINDS if counts[x]])
