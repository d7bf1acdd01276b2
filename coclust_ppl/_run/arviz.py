"""Every call of ArviZ, and so every difference between its 0.x and 1.x lines."""

import functools
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float


@functools.cache
def library() -> Any:
    """ArviZ, which takes seconds to import."""
    # The 0.x line announces the 1.x one.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    return arviz


def inference_data(groups: dict[str, Any]) -> Any:
    """An InferenceData for 0.x, and a DataTree for 1.x."""
    import xarray

    if library().__version__.startswith("0."):
        return library().InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def diagnostic(
    name: str, series: Float[np.ndarray, "chains draws quantities"], **options: Any
) -> Float[np.ndarray, " quantities"]:
    """``rhat``, ``ess`` or ``mcse`` of each quantity."""
    import xarray

    draws = xarray.Dataset({"x": (("chain", "draw", "quantity"), series.astype(float))})
    # A chain that never moves has no variance to divide by.
    with np.errstate(all="ignore"):
        return getattr(library(), name)(draws, **options)["x"].to_numpy()
