"""Putting things in a line so that neighbours are alike."""

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster import hierarchy

# The optimal order of a dendrogram's leaves takes cubic time.
MOST_OPTIMAL = 1000


def seriate(distances: Float[np.ndarray, " pairs"]) -> Int[np.ndarray, " items"]:
    """From condensed distances. If some order has them rise with separation, this finds one."""
    if not len(distances):
        return np.zeros(1, int)
    optimal = len(distances) < MOST_OPTIMAL**2 / 2
    return hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=optimal))
