"""Results as files that a spreadsheet opens safely."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from coclust_ppl._fit import Fit

FIT_FILE = "fit.coclust"


def write_csv(table: pd.DataFrame, target: Path | TextIO) -> None:
    """Write a table's columns, marking with an apostrophe any text that would run as a formula."""
    table = table.rename(columns=_as_text)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            table.isetitem(position, table.iloc[:, position].map(_as_text))
    table.to_csv(target, index=False, lineterminator="\n")


def write_folder(fit: Fit, folder: Path) -> None:
    """The fit itself first, then its summary, tables and picture."""
    fit.save(folder / FIT_FILE)
    (folder / "summary.txt").write_text(f"{fit.data!r}\n{fit!r}\n", encoding="utf-8")
    tables = {
        "row_labels": fit.row_labels.rename_axis("row"),
        "col_labels": fit.col_labels.rename_axis("col"),
        "row_memberships": fit.row_memberships.rename_axis("row"),
        "col_memberships": fit.col_memberships.rename_axis("col"),
        "blocks": _blocks(fit),
        "trace": fit.trace,
    }
    for name, table in tables.items():
        write_csv(table.reset_index(), folder / f"{name}.csv")
    write_picture(fit.plot.matrix, folder / "matrix.png")


def write_picture(draw: Callable[[Any], Any], path: Path) -> None:
    """Save ``draw(ax)``. A bare Figure needs no display, whatever backend is configured."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 7), layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=130)


def _blocks(fit: Fit) -> pd.DataFrame:
    if len(fit._posterior.clustering.axes) == 2:
        return pd.DataFrame({name: table.stack() for name, table in fit.block_params.items()})
    table = fit.blocks
    for column in ("rows", "cols"):
        table[column] = [
            json.dumps(names, ensure_ascii=False, default=str) for names in table[column]
        ]
    return table


def _as_text(value: Any) -> Any:
    formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if formula else value
