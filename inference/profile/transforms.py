"""Learning each column's transform."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from coclust_ppl.inference.profile.gaussian import shared_marginal
from coclust_ppl.inference.profile.rows import NO_WEIGHT, pooled_covariance
from coclust_ppl.inference.profile.table import Table
from coclust_ppl.inference.search.objective import Pair
from coclust_ppl.inference.search.view import totals
from coclust_ppl.models.variables import Variables

ByCol = Float[np.ndarray, " cols"]

# The bends on offer, over the distance from a column's median to its short end.
BENDS = 2.0 ** np.arange(-2, 7)


def with_transforms(table: Table, labels: Pair, values: np.ndarray) -> Variables:
    """The columns, with the transforms that make them most Gaussian within these clusters.

    A prior gives even odds to there being none. Columns that are related linearly would lose that
    by transforms of their own, so a group keeps its transforms only if it gains by them as a
    whole. ``values`` are all the rows, of which the table may be a sample.
    """
    columns, z = table.columns, labels[0]
    x, real = table.values, (columns.kind == "real") & (columns.high > columns.low)
    real &= columns.n_bins == 0
    if not real.any():
        return columns
    seen, cost = ~np.isnan(x), math.log(2 * len(BENDS))
    counts, sizes = seen.sum(0), np.maximum(totals(z, 1.0 * seen), 1)
    middle = np.take_along_axis(np.sort(x, 0), np.array([counts - 1, counts]) // 2, 0).mean(0)
    least = np.maximum(columns.resolution, 1e-9)

    def fits(bend: ByCol) -> ByCol:
        y, rounding, widths = replace(columns, bend=bend, centre=0.0, scale=1.0).transform(x)
        residuals = y - (totals(z, np.nan_to_num(y)) / sizes)[z]
        squares = np.nansum(residuals**2 + rounding, 0) + 1e-300
        return np.nansum(widths, 0) - counts * np.log(squares) / 2 - cost * (bend != 0)

    reaches = np.fmax(middle - columns.low, least), -np.fmax(columns.high - middle, least)
    bends = np.array([0 * least, *(real * bend / reach for reach in reaches for bend in BENDS)])
    best = bends[np.argmax([fits(bend) for bend in bends], 0), np.arange(len(columns))]

    def of_groups(bend: ByCol) -> ByCol:
        own = Table(x, standardised(replace(columns, bend=bend), x))
        rows, widths = own.rows(labels[1]), own.columns.transform(x).log_width
        packing, (moments, entropy) = rows.packing, pooled_covariance(rows, z)[1]
        scatter = moments.scatter(packing, NO_WEIGHT).sum(0)
        jacobians = np.nansum(widths, 0) * (1 - (z.max() + 1) / len(z)) - cost * (bend != 0)
        found = shared_marginal(packing, scatter, len(z) - z.max() - 1) + entropy
        found += packing.by_group(packing.packed(jacobians[columns.grouped]))
        return packing.unpacked(found[packing.group])

    best[columns.grouped] *= of_groups(best) > of_groups(0 * best)
    return standardised(replace(columns, bend=best), values)


def standardised(columns: Variables, values: np.ndarray) -> Variables:
    """With the centres and scales that give these values' transforms mean 0 and variance 1."""
    y = replace(columns, centre=0.0, scale=1.0).transform(values)[0]
    counts = np.maximum((~np.isnan(y)).sum(0), 1)
    centre = np.nansum(y, 0) / counts
    scale = np.sqrt(np.nansum((y - centre) ** 2, 0) / counts)
    return replace(columns, centre=centre, scale=np.where(scale > 0, scale, 1.0))
