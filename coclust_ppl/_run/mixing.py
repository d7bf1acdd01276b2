"""ArviZ's R-hat, ESS and Monte Carlo error (Vehtari et al., 2021), over the elements of a site."""

import numpy as np
from jaxtyping import Float

from coclust_ppl._run.arviz import diagnostic

Series = Float[np.ndarray, "chains draws quantities"]
Each = Float[np.ndarray, " quantities"]

LEAST_DRAWS = 8
# A larger site is checked at this many elements, evenly spaced.
MOST_PER_SITE = 50
FIGURES = "rhat", "psrf", "ess", "ess_tail"


def rhat(series: Series) -> Each:
    """Rank-normalised and split. It is infinite for chains that differ and never move."""
    return np.nan_to_num(diagnostic("rhat", series, method="rank"), nan=np.inf, posinf=np.inf)


def psrf(series: Series) -> Each:
    """The classic potential scale reduction factor, of whole chains."""
    return diagnostic("rhat", series, method="identity")


def ess(series: Series) -> Each:
    """The bulk ESS."""
    return diagnostic("ess", series, method="bulk")


def mcse(series: Series) -> Each:
    """The Monte Carlo standard error of the mean. It grows when chains differ."""
    return diagnostic("mcse", series, method="mean")


def worst(x: Float[np.ndarray, "chains draws ..."]) -> dict[str, float | bool]:
    """The worst figures within one site, and whether it is constant."""
    x, blank = comparable(x), dict.fromkeys(FIGURES, np.nan)
    if not np.isfinite(x).all():
        return dict(zip(FIGURES, (np.inf, np.inf, 0.0, 0.0), strict=True)) | {"constant": False}
    if x.shape[1] < LEAST_DRAWS:
        return blank | {"constant": False}
    if not (x := varying(x, MOST_PER_SITE)).size:
        return blank | {"constant": True}
    tail = diagnostic("ess", x, method="tail", prob=(0.05, 0.95))
    figures = rhat(x).max(), psrf(x).max(), ess(x).min(), tail.min()
    return dict(zip(FIGURES, figures, strict=True)) | {"constant": False}


def comparable(x: Float[np.ndarray, "chains draws ..."]) -> Series:
    """Flattened, and with a lone chain cut in two."""
    x = x.reshape(*x.shape[:2], -1)
    return x[0, x.shape[1] % 2 :].reshape(2, -1, x.shape[2]) if len(x) == 1 else x


def varying(x: Series, most: int) -> Series:
    """At most so many of the quantities that vary beyond rounding, centred and scaled."""
    low, high = x.min((0, 1)).astype(float), x.max((0, 1)).astype(float)
    at = np.flatnonzero(high - low > 1e-13 * np.maximum(-low, high))
    at = at[np.linspace(0, len(at) - 1, min(most, len(at))).astype(int)]
    x = x[..., at].astype(float)
    return (x - x.mean((0, 1))) / (high - low)[at]
