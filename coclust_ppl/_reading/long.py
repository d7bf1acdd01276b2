"""Long files: a row name, a column name and any value on each line."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from coclust_ppl._data.entries import heads_values, warn_unused
from coclust_ppl._data.matrix import Matrix, from_list, listed_entries, merged
from coclust_ppl._reading.header import has_header
from coclust_ppl._reading.layout import Layout
from coclust_ppl._reading.options import NETWORKS, Options, ignored_columns
from coclust_ppl._reading.sparse import from_links
from coclust_ppl._reading.table import Table
from coclust_ppl._reading.totals import long_totals
from coclust_ppl._reading.values import as_numbers, read_values
from coclust_ppl.models.errors import InputError

Known = tuple[pd.Index | None, pd.Index | None]

_UNDIRECTED = re.compile(r"(?im)^[#%]\W*undirected\b")


def is_marked_network(layout: Layout) -> bool:
    """Whether a comment above it says "undirected", or a column gives each link's direction."""
    if layout.options.layout == "wide" or layout.options.pairs:
        return False
    commented = len(layout.columns) in (2, 3) and _UNDIRECTED.search(layout.table.title)
    return bool(commented) or _direction_column(layout) is not None


def read_list(layout: Layout) -> tuple[Matrix, list[str]]:
    """The matrix, and notes on how it was read."""
    table, header, options = layout.table, layout.header, layout.options
    ids, network = layout.ids(), options.network or is_marked_network(layout)
    value, unused = _value_column(layout, ids, bool(network))
    labels = [table.label(j, header) for j in ids]
    fields = [table.fields(j, header) for j in ids]
    if value is None:
        parsed, notes = None, ["1 for each pair in columns {} and {}".format(*labels)]
        values = pd.Series(1.0, fields[0].index)
    else:
        parsed = read_values(table, [value], header, replace(options, layout="long"))
        *fields, totals = long_totals(
            fields[0], fields[1], as_numbers(parsed.frame)[:, 0], "totals" in options.keep
        )
        values = parsed.frame[value].iloc[fields[0].index]
        roles = "row={}, col={}, value={}".format(*labels, table.label(value, header))
        notes = [roles, *parsed.notes, *totals]
    if network:
        matrix = _network(layout, fields, values, value is not None, notes)
    else:
        rows, cols = _names(table, fields, header, options, notes)
        listed = listed_entries(rows, cols, values)
        if value is None:
            matrix = merged(listed, "last", "zero")
        else:
            matrix = from_list(listed, options.duplicates, options.absent)
    if ignored := [table.label(j, header) for j in table.columns if j not in (*ids, value)]:
        notes.append(ignored_columns(ignored))
    if unused and value is not None:
        warn_unused(
            [table.first[j] if header else j for j in unused],
            f"Pass value={table.label(value, header)} to say so, or layout='wide' to keep them.",
        )
    if any(layout.headings) and not network:
        matrix = replace(matrix, row_names=matrix.row_names.rename(table.first[ids[0]] or None))
    if parsed is not None:
        matrix = parsed.spelt(matrix, list(parsed.frame) * matrix.shape[1])
    return matrix, notes


def read_ids(table: Table, options: Options, known: Known) -> pd.DataFrame:
    """The row and column name on each line, in the file's order."""
    header = options.header
    if header is None:
        ids = Layout(table, not table.first[table.columns[0]], options).ids()
        pairs = zip(ids, known, strict=True)
        if any(names is not None and table.first[j] in map(str, names) for j, names in pairs):
            header = False
        else:
            header = has_header(table, options, [j for j in table.columns if j <= max(ids) + 1])
    fields = [table.fields(j, header) for j in Layout(table, header, options).ids()]
    rows, cols = _names(table, fields, header, options, [], known)
    return pd.DataFrame({"row": rows, "col": cols})


def _value_column(layout: Layout, ids: list[int], network: bool) -> tuple[int | None, list[int]]:
    """The column of values, which links need not have, and the other columns of data."""
    table, options = layout.table, layout.options
    if options.pairs:
        return None, []
    if network and options.value is None:
        # An edge list's other columns are its links' directions, ids and labels.
        named = zip(layout.columns, layout.headings, strict=True)
        unweighted = [j for j, x in named if x.lower() == "id" or table.kinds[j] != "number"]
        unweighted = [j for j in unweighted if j not in ids and not heads_values(table.first[j])]
        layout = Layout(table.without(unweighted), layout.header, options)
    value, unused = layout.values(ids)
    if value is None and not network:
        raise InputError(
            f"A list of entries needs 3 columns, and this has {len(layout.columns)}. "
            f"For links without values, pass pairs=({ids[0]}, {ids[1]})."
        )
    return value, unused


def _direction_column(layout: Layout) -> int | None:
    """Gephi's column that says whether each link is directed."""
    for j, heading in zip(layout.columns, layout.headings, strict=True):
        if heading.lower() == "type" and np.mean(_are_directions(layout.table.sample[1:, j])) > 0.5:
            return j
    return None


def _are_directions(fields: Iterable[object]) -> list[bool]:
    return [str(field).lower() in NETWORKS for field in fields] or [False]


def _undirected(layout: Layout, lines: pd.Index) -> Bool[np.ndarray, " links"]:
    """Which links fill both of their cells."""
    if layout.options.network is None and (j := _direction_column(layout)) is not None:
        marks = layout.table.fields(j, layout.header)[lines]
        if not all(known := _are_directions(marks)):
            line = lines[known.index(False)]
            raise InputError(
                f"{marks[line]!r} at {layout.table.where(line, j, layout.header)} is neither "
                "Directed nor Undirected. Correct it, or pass network='directed' or "
                "network='undirected'."
            )
        return (marks.astype(str).str.lower() == "undirected").to_numpy()
    return np.full(len(lines), layout.options.network != "directed")


def _network(
    layout: Layout, ids: list[pd.Series], values: pd.Series, weighted: bool, notes: list[str]
) -> Matrix:
    """Every node is a row and a column. It adds to ``notes``."""
    table, header, options = layout.table, layout.header, layout.options
    if values.dtype.kind not in "biuf":
        raise InputError("A network's weights are numbers. Pass value= to name their column.")
    for fields in ids:
        table.names(fields, header, "node", options)  # It says where a name is empty.
    ends, said = table.names(pd.concat(ids, ignore_index=True), header, "node", options)
    codes, nodes = ends.factorize(sort=True)
    cells = codes[: len(values)], codes[len(values) :], values.to_numpy(float, na_value=np.nan)
    notes += ["a network", *said]
    undirected = _undirected(layout, values.index)
    repeats = None if weighted else "last"
    return from_links(cells, (nodes, nodes), undirected, options, notes, "zero", repeats)


def _names(
    table: Table,
    ids: Sequence[pd.Series],
    header: bool,
    options: Options,
    notes: list[str],
    known: Known = (None, None),
) -> tuple[pd.Index, pd.Index]:
    """Each line's row name and column name. It adds to ``notes``."""
    rows, row_notes = table.names(ids[0], header, "row", options, known[0])
    cols, col_notes = table.names(ids[1], header, "column", options, known[1])
    notes += row_notes + col_notes
    return rows, cols
