"""Whether the likelihood suits the data: posterior predictive checks, and a cheap first look."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float

from coclust_ppl._data.choice import EVERYTHING, TYPES, Chooser
from coclust_ppl._data.columns import Moments, is_table
from coclust_ppl._data.convert import NOUNS, show
from coclust_ppl._data.dataset import Dataset, profile_of
from coclust_ppl._data.matrix import Cells
from coclust_ppl._data.sample import some_cells
from coclust_ppl._data.settings import describe_family
from coclust_ppl._util import html_card, short_text
from coclust_ppl.families import Family, Gaussian, NegativeBinomial, Poisson
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.core.numerics import Positions

# The data first, then each replicate.
Stacked = Float[np.ndarray, "tables cells"]

REPLICATES, MOST_CELLS = 32, 32_768
# A gap counts from this many of the replicates' standard deviations, if it is also large.
SIGNIFICANT = 3.5
# A column is judged alone if it has this many.
FEWEST_CELLS = 30

# Gross failures: columns whose spreads differ by this factor, and counts for which another family
# has this share less of the log evidence. Memberships are firm if they average this much.
UNLIKE, GROSS, FIRM = 30, 0.02, 0.9

# The check that would surely fail, and a warning.
Misfit = tuple[str, str]


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """The result of :meth:`Fit.check`.

    Attributes
    ----------
    ok : bool
        Whether every check passes.
    table : DataFrame
        For each check, its statistic in the data (``observed``) and its mean over replicates
        (``replicated``), their distance ``z`` in the replicates' standard deviations, and ``ok``.
    advice : tuple of str
        What failed, and which setting to change.
    """

    ok: bool
    table: pd.DataFrame
    advice: tuple[str, ...]

    def __repr__(self) -> str:
        table = self.table.rename_axis(None).map(short_text)
        return "\n".join([self._title, table.to_string(), *self.advice])

    def _repr_html_(self) -> str:
        return html_card(self._title, (), self.table, self.advice)

    @property
    def _title(self) -> str:
        return f"Check of the likelihood: {'ok' if self.ok else 'NOT ok'}"


class Test(NamedTuple):
    """A statistic of each table, when a gap in it matters, and what more and less of it mean.

    If it is the most over the columns, ``column`` is the data's worst.
    """

    name: str
    values: Float[np.ndarray, " tables"]
    matters: Callable[[float, float], Any]
    more: str
    less: str = ""
    column: int | None = None


def check(
    data: Dataset, posterior: Posterior, draws: Draws, model: Any, gross: Misfit | None
) -> Check:
    """Compare the data with a replicate from each of the draws."""
    rows, cols, x = _encoded_sample(data)
    tables = np.vstack([x, draws.simulate(rows, cols, 0).T])
    drawn, names = draws.means(rows, cols).T, getattr(data.family, "parts", [""])
    means = drawn.mean(0) if isinstance(posterior, Draws) else posterior.mean(rows, cols)
    lines, faults, small = {}, [], []
    for t, (kind, part) in enumerate(zip(names, data.family._parts, strict=True)):
        at = np.ones(len(x), bool) if data.schema.types is None else data.schema.types[cols] == t
        if not at.any():
            continue
        cells = part.decode(tables[:, at]), means[at], drawn[:, at], rows[at], cols[at]
        for test in _tests(part, *cells):
            observed, replicated = test.values[0], test.values[1:].mean()
            z = (observed - replicated) / max(test.values[1:].std(ddof=1), 1e-9)
            ok = not (abs(z) > SIGNIFICANT and test.matters(observed, replicated))
            lines[f"{kind}: {test.name}".lstrip(": ")] = observed, replicated, z, ok
            where = f" among the {part._kind} columns" * bool(kind)
            if test.column is not None:
                where = f": the worst is {show(data.schema.col_names[test.column])}"
            if not ok:
                faults.append((test.name, f"{test.more if z > 0 else test.less}{where}."))
            elif z > SIGNIFICANT or (test.less and -z > SIGNIFICANT):
                small.append(f"{test.name} (z = {z:.0f})")
    table = pd.DataFrame.from_dict(lines, "index", columns=["observed", "replicated", "z", "ok"])
    advice = [text for _, text in faults]
    if gross:
        table.loc[gross[0], "ok"] = False
        advice.append(gross[1])
    elif faults:
        advice.append(_remedy(data, model, {name for name, _ in faults}))
    table = table.astype({"ok": bool}).rename_axis("check")
    notes = advice or ["Replicates of the data look like the data."]
    if small:
        notes = [*advice, f"These gaps are beyond chance, but small: {', '.join(small)}."]
    return Check(not advice, table, tuple(notes))


def gross_misfit(data: Dataset, posterior: Posterior, model: Any, elbo: float) -> Misfit | None:
    """A first look, which compiles and simulates nothing. Without an ``elbo``, give infinity."""
    family, named = data.family, not data.schema.reason
    if (
        data.matrix is None
        or data.schema.coding
        or not (named and model._declaration.program.takes_family)
    ):
        return None
    if isinstance(family, Gaussian) and is_table(data.matrix):
        sds = (moments := Moments.of(data.matrix)).sds[(moments.counts > 3) & (moments.sds > 0)]
        # Among many columns, some barely vary whatever their units.
        if len(sds) and sds.max() > UNLIKE * np.quantile(sds, 0.1, method="lower"):
            return "unequal scales", (
                f"The columns are in different units (their standard deviations run from "
                f"{sds.min():.3g} to {sds.max():.3g}), so the widest decide the clusters. "
                f"{_remedy(data, model, {'unequal scales'})}"
            )
    # A shift is for counts of another kind.
    if family._kind != "count" or family._origin or data.pairs or not posterior.structure.poolable:
        return None
    # Mixed memberships can rightly spread totals and values as no block model does.
    if (
        min(m.max(1).mean() for m in posterior.clustering.memberships) < FIRM
        and "row_weights" in posterior.structure.membership_sites
    ):
        rows, cols, x = _encoded_sample(data)
        mean, variance = _moments(family, posterior, rows, cols)
        failed = "spread" * bool(np.mean(np.minimum((x - mean) ** 2 / (variance + 0.1), 100)) > 1.5)
        failed = failed or _better_for_counts(data, elbo)
    else:
        failed = _better_for_counts(data)
    if not failed:
        return None
    text = {
        "row totals": "The rows' or columns' totals vary far more than blocks explain, so the "
        "clusters may merely follow depth.",
        "spread": "The counts vary far more within blocks than the family's do, and such noise is "
        "taken for clusters.",
    }
    return failed, f"{text[failed]} {_remedy(data, model, {failed})}"


def _better_for_counts(data: Dataset, elbo: float = -math.inf) -> str:
    """What a family mends that has far more evidence than this one, and more than the ``elbo``."""
    chooser, own = _chooser(data), (data.family.effects == "scale", bool(data.family._dispersion))
    forms = [(a, b) for a in {own[0], True} for b in sorted({own[1], True})]
    if len(forms) == 1 or elbo == math.inf:
        return ""
    families = [(NegativeBinomial if b else Poisson)(degree_corrected=a) for a, b in forms]
    ranked = chooser.trials.ranked([chooser.named(family) for family in families])
    found = {(x.family.effects == "scale", bool(x.family._dispersion)): x.evidence for x in ranked}
    (corrected, _), best = next(iter(found.items()))
    share = chooser.trials.sample.cells.n_observed / data.n_observed
    if best - found[own] < GROSS * abs(best) or best < share * elbo:
        return ""
    return "row totals" if corrected > own[0] else "spread"


def _tests(
    family: Family,
    tables: Stacked,
    means: Float[np.ndarray, " cells"],
    drawn: Float[np.ndarray, "replicates cells"],
    rows: Positions,
    cols: Positions,
) -> Iterator[Test]:
    """``means`` are the posterior's, and ``drawn`` those that each replicate came from."""
    counts = family._kind == "count"
    residuals = _residuals(family, tables, means)
    spread = _spread(residuals)
    # The posterior means lie nearer to the data than to any replicate, but a draw's do not.
    own = _spread(_residuals(family, tables[0], drawn)).mean()
    yield Test(
        "spread",
        np.append(own, _spread(_residuals(family, tables[1:], drawn))),
        lambda seen, usual: not 0.6 < seen / usual < (1.04 if counts else 1.12),
        "The values vary more than the likelihood allows",
        "The values vary less than the likelihood supposes",
    )
    if counts or not (family.n_levels or np.mod(tables[0], 1).any() or tables[0].min() < 0):
        yield Test(
            "zeros",
            np.mean(np.abs(tables - family._origin) < 0.5, 1),
            lambda seen, usual: abs(seen - usual) > 0.02 + 0.15 * min(usual, 1 - usual),
            "There are more zeros than the likelihood gives",
            "There are fewer zeros than the likelihood gives",
        )
    if not family.n_levels:
        yield Test(
            "tails",
            np.quantile(np.abs(residuals), 0.995, axis=1) / _typical(residuals),
            lambda seen, usual: seen > 1.5 * usual,
            "The tails are longer than the likelihood's",
        )
        yield from _by_column(tables, residuals, cols, counts)
        # Clusters can go to mimic long tails, and then every moment looks right.
        yield Test(
            "correlation",
            np.array([_sign_correlation(x, rows, cols) for x in tables]),
            lambda seen, usual: seen > 2 * usual and seen > 0.1,
            "The columns rise and fall together far more than the clusters explain",
        )
    for noun, at in zip(NOUNS, (rows, cols), strict=True):
        if (sizes := np.bincount(at)).max() < 2:
            continue
        offsets = np.array(
            [np.bincount(at, x) ** 2 @ (1 / np.maximum(sizes, 1)) for x in residuals]
        )
        yield Test(
            f"{noun} totals",
            offsets / len(at) / spread**2,
            lambda seen, usual: seen > 2 * usual and seen - usual > (0.05 if counts else 0.25),
            f"The {noun}s' totals vary more than their clusters explain",
        )
    if not (family.n_levels or counts) and (judged := sizes >= 10).sum() > 1:
        squares = np.array([np.bincount(cols, x * x)[judged] / sizes[judged] for x in residuals])
        yield Test(
            "unequal scales",
            np.log(squares + 1e-6 * spread[:, None] ** 2).std(1) / 2,
            lambda seen, usual: seen - usual > 0.4,
            "The columns' spreads differ more than the fit's",
        )


def _by_column(
    tables: Stacked, residuals: Stacked, cols: Positions, counts: bool
) -> Iterator[Test]:
    """Each table's worst column, so that chance is allowed for however many there are."""
    judged = np.flatnonzero(np.bincount(cols) >= FEWEST_CELLS)
    if not len(judged):
        return
    each = [(tables[:, cols == j], residuals[:, cols == j]) for j in judged]

    def worst(name: str, values: Any, matters: Any, more: str) -> Test:
        column = int(judged[np.argmax([x[0] for x in values])])
        return Test(name, np.max(values, 0), matters, more, column=column)

    def against_replicates(values: Float[np.ndarray, " tables"]) -> Float[np.ndarray, " tables"]:
        return np.abs(values - values[1:].mean())

    spreads = [np.log(_spread(r) + 1e-6 * _spread(residuals)) for _, r in each]
    yield worst(
        "a column's spread",
        [x - x[1:].mean() for x in spreads],
        lambda seen, usual: seen - usual > math.log(1.5),
        "A column varies more than the likelihood allows",
    )
    if counts:
        return
    yield worst(
        "a column's skew",
        [against_replicates(np.mean((r / _spread(r)[:, None]) ** 3, 1)) for _, r in each],
        lambda seen, usual: seen - usual > 1,
        "A column is more skewed than the likelihood allows",
    )
    negative = [(x[0].min() >= 0) * (x < 0).mean(1) for x, _ in each]
    yield worst(
        "a column's sign",
        [x[1:].mean() - x for x in negative],
        lambda seen, usual: seen - usual > 0.05,
        "The likelihood gives negative values to a column that has none",
    )


def _sign_correlation(x: Float[np.ndarray, " cells"], rows: Positions, cols: Positions) -> float:
    """Of whether two columns lie above their medians: its root mean square, less chance's part."""
    by_column = pd.Series(x).groupby(cols)
    signs = np.sign(x - by_column.transform("median"))
    signs = (signs - signs.groupby(cols).transform("mean")).to_numpy()
    unit = signs / np.sqrt(np.bincount(cols, signs**2) + 1e-9)[cols]
    table = scipy.sparse.csr_array((unit, (rows, cols)))
    # Both products have the same sum of squares.
    product = table.T @ table if len(np.unique(cols)) < len(np.unique(rows)) else table @ table.T
    n, by_chance = (unit**2).sum(), (np.bincount(rows, unit**2) ** 2).sum() - (unit**4).sum()
    return math.sqrt(max((product.data**2).sum() - n - by_chance, 0) / max(n * (n - 1), 1))


def _typical(residuals: Stacked) -> Float[np.ndarray, " tables"]:
    """A size that the tails themselves do not set."""
    return np.maximum(np.quantile(np.abs(residuals), 0.9, axis=1), 1e-3 * _spread(residuals))


def _residuals(family: Family, values: np.ndarray, means: np.ndarray) -> Stacked:
    """For counts, Pearson's."""
    if family._kind != "count":
        return values - means
    excess = np.maximum(means - family._origin, 0)
    return (values - means) / np.sqrt(0.1 + excess + family._dispersion * excess**2)


def _spread(residuals: Stacked) -> Float[np.ndarray, " tables"]:
    return np.maximum(np.sqrt(np.mean(residuals**2, 1)), 1e-300)


def _remedy(data: Dataset, model: Any, failed: set[str]) -> str:
    """The setting to change: to what "auto" would choose, if that is something else."""
    family, chooser = data.family, _chooser(data)
    if not (model._declaration.program.takes_family or model._declaration.users):
        counts = chooser.profile.whole and chooser.profile.lowest >= 0
        if counts and data.schema.categories is None and not data.schema.texts:
            return "If all columns count one thing, try DPCC, whose family allows for rows' totals."
        return "Look at those columns in fit.variables, and set their types with ByColumn."
    if (better := (chosen := chooser.choose("auto").family)._as_typed()) != family._as_typed():
        where = "" if TYPES in model._abilities else " with BCC or DPCC"
        return f"Use family='auto'{where}, which chooses {describe_family(chosen)}: {better}."
    if family._kind == "count":
        corrected = family.effects == "scale" or any("totals" in name for name in failed)
        kind: Any = NegativeBinomial if failed & {"spread", "zeros", "tails"} else type(family)
        if (better := kind(degree_corrected=corrected)._as_typed()) != family._as_typed():
            return f"Try family={better}."
        return "Try more clusters, or a NegativeBinomial with another dispersion=."
    if "unequal scales" in failed and not data.schema.coding:
        return "Try family=cc.families.Gaussian(standardize=True), or more column clusters."
    variables = is_table(data.matrix) and data.shape[1] < data.shape[0]
    if variables and TYPES in model._abilities and any("a column's" in name for name in failed):
        return "Try ProfileCC, which gives each column its own variances and transform."
    if failed & {"tails", "zeros", "a column's skew", "a column's sign"}:
        counts = not data.schema.coding and chooser.profile.whole and chooser.profile.lowest >= 0
        return (
            "Try family='negative-binomial'."
            if counts
            else "Take logs or ranks of the long-tailed columns."
        )
    if "correlation" in failed:
        return "Take ranks if the tails are long. Otherwise try more clusters, or ProfileCC."
    return "Try more clusters, or RBC or AdditiveCC, which give rows and columns their own biases."


def _chooser(data: Dataset) -> Chooser:
    parts = data.local("check")
    return Chooser(
        parts, data.schema.names, profile_of(parts.matrix), data.schema.categories, EVERYTHING
    )


def _encoded_sample(data: Dataset) -> Cells:
    """Encoded, from a random rectangle, so that its rows and columns have totals."""
    area = MOST_CELLS * math.prod(data.shape) // data.n_observed
    rows, cols, values = some_cells(data.local("check"), data.schema.names, area)
    if data.pairs:
        rows, cols, values = (x[rows != cols] for x in (rows, cols, values))
    return rows, cols, data.schema.encode(values, cols)


def _moments(
    family: Family, posterior: Posterior, rows: Positions, cols: Positions
) -> tuple[Float[np.ndarray, " cells"], Float[np.ndarray, " cells"]]:
    """Each count's mean and variance, given the memberships and the blocks' mean rates."""
    found, effects = posterior.clustering, posterior.effects.means
    (left, right), rates = found.memberships, found.block_params["mean"]
    exposure = effects.row[rows] * effects.col[cols] if family.effects == "scale" else 1
    mean, square = (exposure**k * ((left @ rates**k)[rows] * right[cols]).sum(1) for k in (1, 2))
    return mean, mean + (1 + family._dispersion) * square - mean**2
