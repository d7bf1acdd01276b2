"""A reordered matrix as pixels, in time and memory that follow its stored cells."""

import math

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from coclust_ppl._matrix import Matrix

MOST_PIXELS = 600
# A sparse matrix is drawn coarsely enough for a pixel to hold about this many stored cells.
CELLS_PER_PIXEL = 4


def evenly(size: int) -> Int[np.ndarray, " pixels"]:
    """The positions that an image's pixels stand for."""
    n_pixels = min(size, 2 * MOST_PIXELS)
    return np.arange(n_pixels) * size // n_pixels


def rasterise(
    data: Matrix, row_order: Int[np.ndarray, " rows"], col_order: Int[np.ndarray, " cols"]
) -> Float[np.ndarray, "height width"]:
    """Each pixel's mean observed value (for text, its commonest code), or NaN if it has none."""
    density = len(data._values) / math.prod(data.shape)
    coarseness = 1.0 if density > 0.3 else math.sqrt(CELLS_PER_PIXEL / max(density, 1e-12))
    height, width = (
        min(size, MOST_PIXELS, max(100, round(size / coarseness))) for size in data.shape
    )
    down = np.argsort(row_order) * height // data.shape[0]
    across = np.argsort(col_order) * width // data.shape[1]
    pixel, values = down[data._rows] * width + across[data._cols], data._values

    if data.categories is not None:
        commonest = pd.DataFrame({"pixel": pixel, "code": values}).value_counts().reset_index()
        commonest = commonest.drop_duplicates("pixel").set_index("pixel")["code"]
        return commonest.reindex(range(height * width)).to_numpy().reshape(height, width)

    totals = np.bincount(pixel, np.nan_to_num(values), height * width)
    if data.absent == "zero":
        counts = np.outer(np.bincount(down), np.bincount(across)).ravel()
        counts -= np.bincount(pixel[np.isnan(values)], minlength=height * width)
    else:
        counts = np.bincount(pixel, minlength=height * width)
    return (totals / np.where(counts > 0, counts, np.nan)).reshape(height, width)
