"""Reprs for notebooks. Every text is escaped, and colours are inherited, so both themes work."""

from collections.abc import Iterable
from html import escape

import pandas as pd

_CELL = "text-align:left;padding:1px 12px 1px 0;vertical-align:top"


def card(
    title: str,
    facts: Iterable[tuple[str, str]] = (),
    table: pd.DataFrame | None = None,
    notes: Iterable[str] = (),
) -> str:
    """A title, then named facts, a table and sentences."""
    rows = "".join(
        f'<tr style="background:none"><th style="{_CELL};opacity:.7">{escape(name)}</th>'
        f'<td style="{_CELL}">{escape(text)}</td></tr>'
        for name, text in facts
    )
    parts = [
        f"<b>{escape(title)}</b>",
        f'<table style="margin:4px 0;table-layout:auto">{rows}</table>' * bool(rows),
    ]
    if table is not None:
        parts.append(table.map(cell).to_html(border=0, max_rows=40))
    parts += [f'<div style="margin-top:4px">{escape(note)}</div>' for note in notes]
    # These classes keep MathJax from reading the text between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def cell(value: object) -> str:
    """A table's value as short text."""
    if not isinstance(value, float) or pd.isna(value):
        return "-" if pd.isna(value) else str(value)
    return f"{value:,.1f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
