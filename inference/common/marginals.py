"""Any family's log marginal likelihood, for loops in Numba. Importing this imports Numba."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from coclust_ppl.inference.common.interpreter import Marginal
from coclust_ppl.inference.common.translator import Untranslatable, translated
from coclust_ppl.models.families import Family
from coclust_ppl.models.families.discrete import Levelled

LONGEST_TABLE = 1 << 20


def marginal_of(family: Family, stats: Float[np.ndarray, "entries stats"]) -> Marginal:
    """As a program, for blocks whose statistics are sums of some of these."""
    totals = stats.sum(0)
    whole = (stats == np.abs(np.rint(stats))).all(0) & (totals < LONGEST_TABLE)
    most = {int(s): int(totals[s]) for s in np.flatnonzero(whole)}
    return translated(family.log_marginal, stats.shape[1], most)


def level_tables(
    prior: Sequence[float] | Float[np.ndarray, " levels"], counts: Float[np.ndarray, " length"]
) -> Float[np.ndarray, "levels+1 length"]:
    """A Dirichlet-multinomial's log marginal as look-ups: each level's count, and their total.

    An item then costs a look-up for each level that it has, where a program would take every level.
    """
    shapes = np.append(prior, np.sum(prior))[:, None]
    tables = gammaln(shapes + counts) - gammaln(shapes)
    tables[-1] *= -1
    return tables


def dirichlet_prior(family: Family) -> Float[np.ndarray, " levels"] | None:
    """The prior's counts, if the family's log marginal is a Dirichlet-multinomial's."""
    if isinstance(family, Levelled) and type(family).log_marginal is Levelled.log_marginal:
        return np.asarray(family._prior)
    return None


def unknown_operation(family: Family) -> str | None:
    """The first one in the family's ``log_marginal`` that the interpreter lacks."""
    try:
        if dirichlet_prior(family) is None:
            marginal_of(family, np.full((1, family.n_statistics), 0.5))
    except Untranslatable as error:
        return str(error)
    return None
