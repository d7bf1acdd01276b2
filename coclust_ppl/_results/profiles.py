"""Each row cluster's variables in the user's units: the usual first table of a paper."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coclust_ppl._data.frames import is_categorical

QUARTILES = {"median": 0.5, "lower quartile": 0.25, "upper quartile": 0.75}
# A line of text shows at most this many levels, the commonest.
MOST_LEVELS = 6


def numbers(table: pd.DataFrame, labels: pd.Series, stability: pd.Series) -> pd.DataFrame:
    """By variable and statistic, with a column for each cluster."""
    z = labels.to_numpy()
    lines = {
        ("size", "rows"): labels.groupby(z).size(),
        ("stability", "mean"): stability.groupby(z).mean(),
    }
    for name, column in table.items():
        lines |= {(name, statistic): x for statistic, x in _statistics(column, z)}
        if column.hasnans:
            lines[name, "missing"] = column.isna().groupby(z).sum()
    found = pd.DataFrame(
        [*lines.values()], pd.MultiIndex.from_tuples(lines, names=["variable", "statistic"])
    )
    return found.rename_axis(columns=labels.name)


def texts(table: pd.DataFrame, labels: pd.Series, stability: pd.Series) -> pd.DataFrame:
    """A line for each variable."""
    z = labels.to_numpy()
    sizes = labels.groupby(z).size()
    lines = [
        sizes.map(lambda n: f"{n:,} ({n / len(z):.0%})"),
        stability.groupby(z).mean().map("{:.2f}".format),
    ]
    for _, column in table.items():
        found = pd.DataFrame(dict(_statistics(column, z)), sizes.index)
        line = found.apply(_shares if is_categorical(column) else _quartiles, axis=1)
        gaps = column.isna().groupby(z).sum().map(lambda n: f"; {n:,} missing" if n else "")
        lines.append((line + gaps).str.removeprefix("; "))
    index = pd.Index(["size", "stability", *table.columns], name="variable", tupleize_cols=False)
    return pd.DataFrame([x.to_numpy() for x in lines], index, sizes.index).rename_axis(
        columns=labels.name
    )


def _statistics(column: pd.Series, z: np.ndarray) -> Iterator[tuple[str, pd.Series]]:
    if not is_categorical(column):
        yield from (
            (name, column.astype(float).groupby(z).quantile(q)) for name, q in QUARTILES.items()
        )
        return
    levels = pd.Categorical(column)
    for code, level in enumerate(levels.categories):
        shares = pd.Series(levels.codes == code).where(levels.codes >= 0).astype(float)
        yield (
            f"% {f'{level:g}' if isinstance(level, float) else level}",
            100 * shares.groupby(z).mean(),
        )


def _quartiles(line: pd.Series) -> str:
    middle, low, high = (np.format_float_positional(x, 4, fractional=False, trim="-") for x in line)
    return "" if line.isna().all() else f"{middle} [{low}, {high}]"


def _shares(line: pd.Series) -> str:
    shown = line[line.index.isin(line[line > 0].nlargest(MOST_LEVELS).index)]
    return ", ".join(f"{name[2:]} {share:.0f}%" for name, share in shown.items())
