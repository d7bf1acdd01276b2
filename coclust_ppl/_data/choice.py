"""From a model's ``family`` setting and the data to a family, with the reason for any choice."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from coclust_ppl._data.by_column import column_type, grouped, with_parts
from coclust_ppl._data.columns import (
    FEW_COLUMNS,
    LEAST_VALUES,
    SHORT_SCALE,
    Coding,
    Moments,
    Numbers,
    declared_columns,
    is_table,
    kind_of,
    saturates,
    values_by_column,
    warn_of_ids,
)
from coclust_ppl._data.convert import Column, show, show_some
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.noise import Names, dense_sample, noise_share
from coclust_ppl._data.parts import LocalParts, Parts
from coclust_ppl._data.pilot import Pilot, pilot
from coclust_ppl._data.settings import named
from coclust_ppl.families import (
    Bernoulli,
    ByColumn,
    Categorical,
    Family,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Profile,
)
from coclust_ppl.models.errors import InputError
from coclust_ppl.models.families.base import MOST_LEVELS
from coclust_ppl.models.families.poisson import LARGEST_COUNT

# What a model may let "auto" do besides choosing a plain family.
UNITS, COUNTS, TYPES = "units", "counts", "types"
# The cells that the pilot sees, and the fewest from which it judges.
PILOT_CELLS, LEAST_CELLS = 200_000, 100
# Variances are not pooled if the most alike rows differ by less than this share of the variance.
CLEAR = 0.005


class Choice(NamedTuple):
    """A bound family, how the columns' values become its own, and why, if it was chosen."""

    family: Family
    coding: Coding | None = None
    reason: str = ""


@dataclass(frozen=True, eq=False)
class Chooser:
    """The data, and the ``abilities`` of the model that is to take them."""

    parts: Parts
    names: Names
    profile: Profile
    categories: pd.Index | None
    abilities: Collection[str] = ()
    warns: bool = True

    def choose(self, setting: str | Family) -> Choice:
        """The family that a setting means for these data."""
        matrix = self.parts.matrix
        if setting == "auto":
            return self._automatic()
        family = named(setting)
        if isinstance(family, ByColumn):
            return self._by_column(family)
        if matrix is not None and matrix._is_mixed:
            self._refuse_mixed()
        if self.categories is not None:
            return Choice(self._for_text(family))
        if isinstance(family, Gaussian) and family.standardize:
            return self._standardised(family)
        return Choice(self._bound(family))

    def quietly(self) -> Family:
        """What "auto" would choose, without its warnings."""
        return replace(self, warns=False).choose("auto").family

    def _automatic(self) -> Choice:
        if reason := self._mixed_types():
            return self._by_column(ByColumn())._replace(reason=reason)
        if self.categories is not None:
            family: Family = Bernoulli() if len(self.categories) == 2 else Categorical()
            return Choice(
                self._for_text(family), None, f"text with {len(self.categories)} categories"
            )
        family = plain_family(self.profile)
        if isinstance(family, Poisson) and self._saturates:
            # Their variance falls again at the top, which would mislead the pilot.
            return Choice(self._bound(family), None, "whole numbers that pile up at their most")
        if isinstance(family, Poisson) and not self._are_measurements:
            return self._for_counts()
        if isinstance(family, Bernoulli | Categorical):
            family = family.bind(self.profile)
            return Choice(family, None, f"only {family.n_levels} different values")
        if (
            UNITS in self.abilities
            and is_table(self.parts.matrix)
            and (how := self._moments.unequal_scales())
        ):
            if self.warns and self.names[1].size <= FEW_COLUMNS:
                warn_of_ids(self.names[1], self._values)
            choice = self._standardised(Gaussian(standardize=True))
            return choice._replace(reason=f"columns in different units: {how}")
        # Values on a coarse scale all repeat, and the Gaussian allows for their rounding.
        may_pool = TYPES in self.abilities and self.profile.levels is None
        if may_pool and (self._has_ties or self._has_long_tails):
            how = "with one value repeated in many columns" if self._has_ties else "with long tails"
            return Choice(self._pooled(Gaussian()), None, f"real values on one scale, {how}")
        return Choice(self._bound(Gaussian()), None, "real values on one scale")

    # What the data are like.

    @property
    def _matrix(self) -> Matrix:
        if self.parts.matrix is None:
            raise InputError("This family needs the entries, which stayed on the Dask cluster.")
        return self.parts.matrix

    @functools.cached_property
    def _moments(self) -> Moments:
        return Moments.of(self._matrix)

    @functools.cached_property
    def _values(self) -> list[Numbers]:
        return values_by_column(self._matrix)

    @functools.cached_property
    def _columns(self) -> tuple[Column | None, ...]:
        return declared_columns(self._matrix)

    @functools.cached_property
    def _saturates(self) -> bool:
        return saturates(self.parts.matrix)

    @functools.cached_property
    def _are_measurements(self) -> bool:
        """Whether a few columns of whole numbers are plainly not all counts."""
        if (
            UNITS not in self.abilities
            or not is_table(self.parts.matrix)
            or len(self.names[1]) > FEW_COLUMNS
        ):
            return False
        sds = self._moments.sds
        widest = self._values[sds.argmax()]
        apart = len(sds) <= 20 and sds.max() > 30 * sds[sds > 0].min(initial=np.inf)
        return bool(self._moments.underdispersed().any() or (apart and widest.min() >= 10))

    def _mixed_types(self) -> str | None:
        """Why no one family will do, if that is so."""
        matrix = self.parts.matrix
        if matrix is None or not (matrix._is_mixed or TYPES in self.abilities):
            return None
        if matrix._is_mixed:
            return "columns of text beside columns of numbers"
        if not is_table(self.parts.matrix):
            return None
        if self.categories is not None:
            texts: list[Any] = [x for x in self._columns if x and x.is_text]
            own = [len(x.categories) for x in texts]
            orders = {tuple(x.categories) if x.ordered else () for x in texts}
            enough = matrix.shape[0] >= min(5 * len(self.categories), 10 * np.median(own))
            differ = enough and np.median(own) <= len(self.categories) / 2
            return "columns with different categories" if differ or len(orders) > 1 else None
        declared = {
            kind_of(np.zeros(0), x) if x and x.categories is not None else None
            for x in self._columns
        }
        if len(declared) > 1 or "unordered" in declared:
            return "columns declared as categorical"
        family, few = plain_family(self.profile), len(self.names[1]) <= FEW_COLUMNS
        if not (
            isinstance(family, Gaussian) or (isinstance(family, Poisson) and self._are_measurements)
        ):
            return None
        if isinstance(family, Poisson) and self._saturates:
            return None
        # Among many columns, some repeat their values by chance, but these are not whole numbers.
        kinds = [
            kind_of(x, column) if few or (x == np.rint(x)).all() else "real"
            for x, column in zip(self._values, self._columns, strict=True)
        ]
        others = np.mean([kind != "real" for kind in kinds])
        return "columns of different types" if others > (0 if few else 0.05) else None

    # Free variances would sort the cells by their ties or their tails.

    @functools.cached_property
    def _sorted_sample(self) -> Float[np.ndarray, "rows cols"]:
        """Of a table's well-filled columns, each in order."""
        if not is_table(self.parts.matrix):
            return np.empty((0, 0))
        table = dense_sample(self.parts, self.names, 50_000)
        return np.sort(table[:, (~np.isnan(table)).sum(0) >= 2 * LEAST_VALUES], 0)

    @property
    def _has_ties(self) -> bool:
        table = self._sorted_sample
        # Sorted values a fifth of a column apart are equal only where one value fills as much.
        reach = max(len(table) // 5, 3)
        return bool(table.size and (table[reach:] == table[:-reach]).any(0).mean() > 0.25)

    @property
    def _has_long_tails(self) -> bool:
        if not (table := self._sorted_sample).size:
            return False
        centred = table - np.nanmean(table, 0)
        kurtosis = np.nanmean(centred**4, 0) / np.maximum(np.nanmean(centred**2, 0) ** 2, 1e-300)
        return bool(np.median(kurtosis) > 9)

    # Binding each kind of family.

    def _bound(self, family: Family) -> Family:
        if isinstance(family, Gaussian) and family.noise is None:
            scale = family.bind(self.profile).scale
            family = family._guessing(
                noise_share(self.parts, self.names, self.profile.n_values, scale)
            )
        if isinstance(family, NegativeBinomial) and self._needs_pilot(family):
            found = self._pilot((family.degree_corrected,))
            family = family._with(
                dispersion=family.dispersion or found.dispersion,
                octaves=family.octaves or found.octaves,
            )
        return family.bind(self.profile)

    def _pooled(self, family: Gaussian) -> Family:
        bound: Any = self._bound(family)
        # Rows that share their repeated values are alike whatever the noise.
        return bound if bound.noise < CLEAR and not self._has_ties else bound._pooled()

    def _pools(self, family: Family) -> bool:
        """Whether it is a Gaussian whose prior is left wholly to the data."""
        return TYPES in self.abilities and family in [
            Gaussian(standardize=x) for x in (False, True)
        ]

    def _needs_pilot(self, family: NegativeBinomial) -> bool:
        """Values that are not counts are refused later, by name."""
        unset = family.dispersion is None or (family.degree_corrected and family.octaves is None)
        return unset and _are_counts(self.profile)

    def _pilot(self, corrected: tuple[bool, ...]) -> Pilot:
        share = self.profile.n_values / (len(self.names[0]) * len(self.names[1]))
        table = dense_sample(self.parts, self.names, int(PILOT_CELLS / max(share, 0.2)))
        if np.isnan(table).all():
            return Pilot()
        return pilot(table, corrected)

    def _for_counts(self, corrected: tuple[bool, ...] = (False, True)) -> Choice:
        if COUNTS not in self.abilities or self.profile.n_values < LEAST_CELLS:
            return Choice(self._bound(Poisson()), None, "counts")
        found = self._pilot(corrected)
        reason = "counts" + " whose totals vary within blocks" * found.corrected
        family: Family = Poisson(degree_corrected=found.corrected)
        if found.overdispersed:
            reason = "overdispersed " + reason
            family = NegativeBinomial(
                found.dispersion, degree_corrected=found.corrected, octaves=found.octaves
            )
        return Choice(self._bound(family), None, reason)

    def _for_text(self, family: Family) -> Family:
        categories: Any = self.categories
        if len(categories) > MOST_LEVELS:
            raise InputError(
                f"The values are text with {len(categories):,} categories, such as "
                f"{show(categories[0])}; the most is {MOST_LEVELS}. Merge the rare ones."
            )
        if isinstance(family, Categorical) and family.levels is None:
            columns = getattr(self.parts.matrix, "_columns", None) or [Column(str)]
            ordered = all(x.ordered and categories.equals(x.categories) for x in columns)
            return replace(family, levels=range(len(categories)), ordered=ordered)
        if isinstance(family, Bernoulli) and len(categories) <= 2 and family.levels == (0, 1):
            return family
        raise InputError(
            f"The values are text ({show_some(categories)}), which this family or model "
            "cannot take. Use family='categorical' with BCC, or convert them to numbers."
        )

    def _standardised(self, family: Gaussian) -> Choice:
        if self._matrix.absent == "zero":
            raise InputError(
                "Standardising would make the absent zeros differ by column. Pass the table dense."
            )
        # Values that cannot be squared are refused here.
        Gaussian().bind(self.profile)
        coding = self._moments.standardising()
        coded = self._of(np.arange(len(self.names[1])), coding)
        return Choice((coded._pooled if self._pools(family) else coded._bound)(family), coding)

    def _of(self, cols: Int[np.ndarray, " some"], coding: Coding) -> "Chooser":
        """For some of the columns, once they are coded."""
        rows, own, values = self._matrix._observed()
        at = np.isin(own, cols)
        values = coding.encode(values[at], own[at])
        names = self.names[0], self.names[1][cols]
        part = Matrix(rows[at], np.searchsorted(cols, own[at]), values, *names)
        profile = Profile.of(values) if len(values) else Profile.of(np.arange(2.0))
        return Chooser(LocalParts(part, None), names, profile, None, self.abilities)

    def _by_column(self, family: ByColumn) -> Choice:
        if TYPES not in self.abilities:
            self._refuse_mixed()
        names = self.names[1]
        if unknown := [name for name in family.columns if name not in names]:
            raise InputError(
                f"ByColumn names the column {show_some(unknown)}, which the data lack. Theirs are "
                f"{show_some(names, 8)}."
            )
        if self.warns:
            warn_of_ids(names, self._values)
        typed = [
            column_type(family.columns.get(name, family.default), self._matrix, j, x, column)
            for j, (name, x, column) in enumerate(
                zip(names, self._values, self._columns, strict=True)
            )
        ]
        coding, groups = grouped(typed)
        parts = []
        for t, (_, part) in enumerate(groups):
            cols = np.flatnonzero(coding.types == t)
            if isinstance(part, Gaussian):
                moments = self._moments.only(cols)
                if part.standardize is None:
                    part = replace(part, standardize=bool(moments.unequal_scales()))
                if part.standardize:
                    units = moments.standardising()
                    coding.centres[cols], coding.scales[cols] = units.centres, units.scales
            own = self._of(cols, coding)
            if part is None:
                parts.append(own._for_counts((False,)).family)
            else:
                parts.append(own._pooled(part) if self._pools(part) else own._bound(part))
        return Choice(with_parts(family, names, coding, groups, parts), coding)

    def _refuse_mixed(self) -> None:
        texts = self.parts.matrix._texts if self.parts.matrix else {}
        what = "ByColumn gives the columns different families"
        if self.parts.matrix and self.parts.matrix._is_mixed:
            what = f"The table has text (in {show_some(self.names[1][list(texts)])}) beside numbers"
        raise InputError(
            f"{what}, which this model or family cannot take. Use BCC, DPCC or DPCCE with "
            "family='auto' or 'by-column', or keep columns of one type."
        )


def plain_family(profile: Profile) -> Family:
    """By the values alone, whatever rows and columns they are in."""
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
    return Poisson() if _are_counts(profile) else Gaussian()


def _are_counts(profile: Profile) -> bool:
    return profile.whole and profile.lowest >= 0 and profile.highest <= LARGEST_COUNT
