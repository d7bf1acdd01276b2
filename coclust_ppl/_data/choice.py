"""From a model's ``family`` setting and the data to a bound family.

For ``"auto"``, the values' type and support give the candidates, and their evidence decides.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coclust_ppl._data.by_column import column_type, grouped, padded, with_parts
from coclust_ppl._data.columns import (
    Moments,
    Numbers,
    declared_columns,
    is_closed,
    is_table,
    kind_of,
    values_by_column,
    warn_of_ids,
)
from coclust_ppl._data.convert import Column, show, show_some
from coclust_ppl._data.evidence import Choice, Trials, grid_of
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.parts import Parts
from coclust_ppl._data.sample import Names, sample_of
from coclust_ppl._data.settings import describe_family, named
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

# What a model may take besides Gaussian values and levels: z-scores, Poisson counts, corrected or
# overdispersed counts, and a family for each column.
UNITS, POISSON, COUNTS, TYPES = "units", "poisson", "counts", "types"
EVERYTHING = UNITS, POISSON, COUNTS, TYPES
# For a model whose blocks are no grid, which the trials then only roughly stand for.
NO_GRID = "no grid"
# For a model in which each row and column has one cluster, so that its blocks are like the trials'.
PARTITION = "partition"
# More levels than this cost too much to be tried unasked.
MOST_TRIED_LEVELS = 32


@dataclass(frozen=True, eq=False)
class Chooser:
    """The data, and the ``abilities`` and any numbers of clusters of the model that takes them."""

    parts: Parts
    names: Names
    profile: Profile
    categories: pd.Index | None
    abilities: Collection[str] = ()
    sizes: tuple[int, int] | None = None

    def choose(self, setting: str | Family, weighed: bool = False) -> Choice:
        """The family that a setting means for these data. If ``weighed``, with its evidence."""
        choices = self.candidates() if setting == "auto" else [self.named(setting)]
        if (hard := PARTITION in self.abilities) and isinstance(setting, str):
            choices = [*map(_with_sharper_levels, choices)]
        narrows = hard and setting == "auto"
        if len(choices) > 1 or weighed or narrows or any(choices[0].open):
            choices = self.trials.ranked(choices, NO_GRID in self.abilities, narrows)
        best = choices[0]
        if isinstance(best.family, ByColumn) and best.coding:
            best = best._replace(family=with_parts(best.family, self.names[1], best.coding))
        return best._replace(reason=reason_for(choices)) if setting == "auto" else best

    def candidates(self) -> list[Choice]:
        """For ``"auto"``."""
        matrix, levels, able = self.parts.matrix, self.profile.levels, self.abilities
        by_column = TYPES in able and is_table(matrix)
        declared: list[Any] = (
            [x for x in self._columns if x and x.categories is not None] if matrix else []
        )
        if self.categories is not None:
            two = len(self.categories) == 2
            if not (by_column and len({tuple(x.categories) for x in declared}) > 1):
                return [Choice(self._for_text(Bernoulli() if two else Categorical()))]
            if len(self.categories) > MOST_TRIED_LEVELS or any(x.ordered for x in declared):
                return [self._by_column(ByColumn())]
            shared = Choice(self._for_text(Bernoulli() if two else Categorical()))
            return [shared, self._by_column(ByColumn())]
        kinds = {kind_of(np.zeros(0), x) for x in declared}
        mixed = len(kinds) + (len(declared) < len(self.names[1])) > 1 or "unordered" in kinds
        if matrix is not None and (matrix._is_mixed or (by_column and declared and mixed)):
            return [self._by_column(ByColumn())]
        if levels is not None and (len(levels) == 2 or set(levels) <= {0, 1}):
            return [Choice(Bernoulli(levels=(0, 1) if set(levels) <= {0, 1} else levels))]

        families: list[Family] = []
        if _are_counts(self.profile) and POISSON in able:
            families.append(Poisson())
        if levels is not None and 1 < len(levels) <= MOST_TRIED_LEVELS and self._is_closed:
            families.append(Categorical())
        families.append(Gaussian())
        if _are_counts(self.profile) and COUNTS in able:
            families += [NegativeBinomial(), Poisson(degree_corrected=True)]
            families.append(NegativeBinomial(degree_corrected=True))
        if UNITS in able and matrix is not None and matrix.absent == "missing":
            families.append(Gaussian(standardize=True))
        found = [self.named(family) for family in families]
        # A plain Poisson must not win by learning a prior that its rivals hold.
        found = [x._replace(open=(None,)) if type(x.family) is Poisson else x for x in found]
        if by_column:
            kinds = {kind_of(x, None) for x in self._values if len(x) and np.ptp(x)}
            found += [self._by_column(ByColumn())] if "real" in kinds and len(kinds) > 1 else []
        return found

    @functools.cached_property
    def trials(self) -> Trials:
        matrix = self.parts.matrix
        n_stored = self.profile.n_values if matrix is None else len(matrix._values)
        sample = sample_of(self.parts, self.names, max(n_stored, 1))
        return Trials(sample, self.profile, lambda: self._moments, grid_of(self.sizes))

    def named(self, setting: str | Family) -> Choice:
        """Bound to the data, but with nothing learnt yet."""
        if isinstance(family := named(setting), ByColumn):
            return self._by_column(family)
        if self.parts.matrix is not None and self.parts.matrix._is_mixed:
            self._refuse_mixed()
        if self.categories is not None:
            return Choice(self._for_text(family))
        if not (isinstance(family, Gaussian) and family.standardize):
            return Choice(family.bind(self.profile), None, (_open(family, self.profile),))
        if self._matrix.absent == "zero":
            raise InputError(
                "Standardising would make the absent zeros differ by column. Pass the table dense."
            )
        # Values that cannot be squared are refused here.
        Gaussian().bind(self.profile)
        coding = self._moments.standardising()
        profile = Profile.of(coding.encode(self._matrix._values, self._matrix._cols))
        return Choice(family.bind(profile), coding, (_open(family, profile),))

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

    @property
    def _is_closed(self) -> bool:
        levels: Any = self.profile.levels
        counts = sum(self.parts.map(functools.partial(_tally, levels)))
        return is_closed(np.asarray(counts))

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

    def _by_column(self, family: ByColumn) -> Choice:
        if TYPES not in self.abilities:
            self._refuse_mixed()
        names = self.names[1]
        if unknown := [name for name in family.columns if name not in names]:
            raise InputError(
                f"ByColumn names the column {show_some(unknown)}, which the data lack. Theirs are "
                f"{show_some(names, 8)}."
            )
        each = enumerate(zip(names, self._values, self._columns, strict=True))
        typed = [
            column_type(family.columns.get(name, family.default), self._matrix, j, x, column)
            for j, (name, x, column) in each
        ]
        coding, groups = grouped(padded(typed))
        (_, cols, values), parts, settings = self._matrix._observed(), [], []
        for t, (_, part) in enumerate(groups):
            if isinstance(part, Gaussian) and part.standardize is not False:
                part, units = replace(part, standardize=True), self._moments.standardising()
                for mine, theirs in (
                    (coding.centres, units.centres),
                    (coding.scales, units.scales),
                ):
                    mine[coding.types == t] = theirs[coding.types == t]
            x = coding.encode(values[at := coding.types[cols] == t], cols[at])
            profile = Profile.of(x if len(x) else np.arange(2.0))
            parts.append((part or Poisson()).bind(profile))
            settings.append(_open(part, profile) if part else "count")
        family = family._with(_parts=tuple(parts))
        return Choice(with_parts(family, names, coding), coding, tuple(settings))

    def _refuse_mixed(self) -> None:
        texts = self.parts.matrix._texts if self.parts.matrix else {}
        what = "ByColumn gives the columns different families"
        if self.parts.matrix and self.parts.matrix._is_mixed:
            what = f"The table has text (in {show_some(self.names[1][list(texts)])}) beside numbers"
        raise InputError(
            f"{what}, which this model or family cannot take. Use ProfileCC; or BCC, DPCC or "
            "DPCCE with family='auto' or 'by-column'; or keep columns of one type."
        )

    def warn_of_ids(self) -> None:
        """Where the columns are variables."""
        warn_of_ids(self.names[1], self._values)


def reason_for(ranked: list[Choice]) -> str:
    """Why the first was chosen."""
    if len(ranked) == 1:
        return "the only one for such values"
    gap = ranked[0].evidence - ranked[1].evidence
    return f"its evidence is {gap:,.0f} nats above that of {describe_family(ranked[1].family)}"


def _with_sharper_levels(choice: Choice) -> Choice:
    """Blocks of whole rows and columns are sharper than BCC's, which the default prior suits."""
    if isinstance(choice.family, Categorical):
        return choice._replace(family=choice.family._with(concentration=1.0))
    return choice


def _open(family: Family, profile: Profile) -> Family | None:
    """The family, if it leaves something to be learnt. Values it cannot take are refused later."""
    if type(family) is Gaussian:
        return family if family.noise is None else None
    if family == Poisson() and _are_counts(profile):
        return family if 0 < profile.mean < 1 else None
    if type(family) is NegativeBinomial and _are_counts(profile):
        unset = family.dispersion is None or (family.degree_corrected and family.octaves is None)
        return family if unset else None
    return None


def _are_counts(profile: Profile) -> bool:
    return profile.whole and profile.lowest >= 0 and profile.highest <= LARGEST_COUNT


def _tally(levels: Numbers, part: Matrix) -> np.ndarray:
    values = part._values[~np.isnan(part._values)]
    counts = np.bincount(levels.searchsorted(values), minlength=len(levels))
    return counts + (part.n_observed - len(values)) * (levels == 0)
