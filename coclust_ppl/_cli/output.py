"""What the commands print, and the files that they write."""

import csv
import io
import json
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import coclust_ppl as cc
from coclust_ppl._cli.advice import as_commands
from coclust_ppl._reading.spelling import FORMULA

FIT_FILE = "fit.coclust"
# What a terminal would obey, and the marks that reorder its text.
_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def prepare_streams() -> None:
    """Redirected output is UTF-8 like the files, and a terminal escapes what it cannot show."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def show(result: object) -> None:
    """Print a result, with its advice in the command line's terms."""
    print(_visible(as_commands(str(result))))


def complain(level: str, message: object) -> None:
    """The same for a warning or an error."""
    print(_visible(f"coclust: {level}: {as_commands(str(message))}"), file=sys.stderr)


def write_csv(table: pd.DataFrame, path: Path | None) -> None:
    """Write a table's columns to a file, or else to standard output.

    Text that would run as a formula gets an apostrophe, which ``read`` takes off again.
    """
    table = table.rename(columns=_guarded)
    texts = list(map(str, table.columns))
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":
            cells = pd.Series(map(_guarded, table.iloc[:, position]), table.index, object)
            table.isetitem(position, cells)
            texts += [cell for cell in cells if isinstance(cell, str)]
    # The writer quotes only the line end that it uses, and readers end a line at either.
    quoting = csv.QUOTE_NONNUMERIC if any("\r" in text for text in texts) else csv.QUOTE_MINIMAL
    text = table.to_csv(path, index=False, lineterminator="\n", quoting=quoting)
    if path is None:
        sys.stdout.write(_visible(text))


def write_folder(fit: cc.Fit, folder: Path) -> str:
    """The fit itself first, then its summary, tables and picture. It gives the fit's report."""
    fit.save(folder / FIT_FILE)
    report = f"{fit!r}\n{fit.diagnose()!r}"
    summary = _visible(as_commands(f"{fit.data!r}\n{report}\n"))
    (folder / "summary.txt").write_text(summary, encoding="utf-8")
    tables = {
        "row_labels": fit.row_labels.rename_axis("row"),
        "col_labels": fit.col_labels.rename_axis("col"),
        "row_memberships": fit.row_memberships.rename_axis("row"),
        "col_memberships": fit.col_memberships.rename_axis("col"),
        "row_stability": fit.stability("row").rename_axis("row"),
        "col_stability": fit.stability("col").rename_axis("col"),
        "row_order": pd.Series(fit.row_order, name="row").rename_axis("position"),
        "col_order": pd.Series(fit.col_order, name="col").rename_axis("position"),
        "row_markers": fit.markers("row").set_index(fit.row_labels.name),
        "col_markers": fit.markers("col").set_index(fit.col_labels.name),
        "blocks": _blocks(fit),
        "trace": fit.trace,
    }
    for name, table in tables.items():
        write_csv(table.reset_index(), folder / f"{name}.csv")
    write_picture(fit.plot.matrix, folder / "matrix.png")
    return report


def write_picture(draw: Callable[[Any], Any], path: Path) -> None:
    """Save ``draw(ax)``. A bare Figure needs no display, whatever backend is configured."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 7), layout="constrained")
    with warnings.catch_warnings():
        # Matplotlib would warn once for each letter of a name that its font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        draw(figure.subplots())
        figure.savefig(path, dpi=130)


def _blocks(fit: cc.Fit) -> pd.DataFrame:
    if all(table.ndim == 2 for table in fit.block_params.values()):
        return pd.DataFrame({name: table.stack() for name, table in fit.block_params.items()})
    table = fit.blocks
    for column in ("rows", "cols"):
        table[column] = [
            json.dumps(names, ensure_ascii=False, default=str) for names in table[column]
        ]
    return table


def _guarded(value: Any) -> Any:
    formula = isinstance(value, str) and FORMULA.match(value)
    return f"'{value}" if formula else value


def _visible(text: str) -> str:
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
