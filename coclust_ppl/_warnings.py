"""The package's warnings, each pointed at the user's own line."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """A fit stopped before it had converged."""


class CollapseWarning(UserWarning):
    """A fit found no clusters among the rows, or among the columns."""


class CapacityWarning(UserWarning):
    """A model that learns its number of clusters or blocks has filled its room for them."""


class UnknownNameWarning(UserWarning):
    """A row or column that the fit has never seen was given the prior's prediction."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("coclust_ppl."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
