"""What the whole package shares: warnings, memory limits and notebook reprs."""

import inspect
import os
import sys
import warnings
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from coclust_ppl.models.errors import InputError

_CELL = "text-align:left;padding:1px 12px 1px 0;vertical-align:top"


class ConvergenceWarning(UserWarning):
    """A fit stopped before it had converged."""


class CollapseWarning(UserWarning):
    """A fit found no clusters among the rows, or among the columns."""


class CapacityWarning(UserWarning):
    """A model that learns its number of clusters or blocks has reached its truncation level."""


class LikelihoodWarning(UserWarning):
    """The family plainly does not suit the data, so the clusters may mean nothing."""


class OutlierWarning(UserWarning):
    """Gross outliers were left out of a fit whose family was not named."""


class UnknownNameWarning(UserWarning):
    """A row or column that the fit has never seen was given the prior's prediction."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("coclust_ppl."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def memory_limit() -> float:
    """Bytes of physical memory, or less if a container, a batch job or ``ulimit`` allows less."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if sys.platform == "linux":
        import resource

        limits += cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
        # These caps count what is merely reserved, of which JAX holds a lot already.
        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(cap - int(used) * resource.getpagesize(), 0))
    return min(limits)


def cgroup_limits(listing: Path, root: Path) -> list[int]:
    """The memory limits of the process's control group, and of those that hold it."""
    files = []
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controllers, group = line.split(":", 2)
        groups = [Path(group.lstrip("/")), *Path(group.lstrip("/")).parents]
        if not controllers:
            files += [root / each / "memory.max" for each in groups]
        elif "memory" in controllers.split(","):
            files += [root / "memory" / each / "memory.limit_in_bytes" for each in groups]
    texts = [path.read_text().strip() for path in files if os.access(path, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]


def require_memory(n_bytes: float, task: str, fix: str) -> None:
    """Raise InputError if ``task`` needs more memory than there is."""
    if n_bytes > (limit := memory_limit()):
        raise InputError(
            f"{task} needs about {n_bytes / 1e9:,.1f} GB, and this process can have "
            f"{limit / 1e9:,.1f} GB. {fix}"
        )


def html_card(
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
        parts.append(table.map(short_text).to_html(border=0, max_rows=40))
    parts += [f'<div style="margin-top:4px">{escape(note)}</div>' for note in notes]
    # These classes keep MathJax from reading the text between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def short_text(value: object) -> str:
    """A table's value as short text."""
    if not isinstance(value, float) or pd.isna(value):
        return "-" if pd.isna(value) else str(value)
    return f"{value:,.1f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def subclass_named(base: type, name: str, own: bool) -> Any:
    """The package's subclass of this name, in any case; or with ``own``, the user's latest."""
    found = None
    pending: list[type] = base.__subclasses__()
    while pending:
        pending += (kind := pending.pop(0)).__subclasses__()
        if kind.__module__.startswith("coclust_ppl."):
            found = kind if not own and kind.__name__.lower() == name.lower() else found
        elif own and kind.__name__ == name:
            found = kind
    return found
