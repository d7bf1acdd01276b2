"""Measures of predictions and of partitions."""

from typing import Any

import numpy as np
import pandas as pd

from coclust_ppl._names import show
from coclust_ppl.models.errors import InputError

__all__ = ["cluster_accuracy", "perplexity"]


def perplexity(log_probs: Any) -> float:
    """``exp(-mean(log_probs))``: lower is better, and guessing among k levels scores k.

    For real values it is the reciprocal of a density, and so carries the data's units.

    Examples
    --------
    >>> round(perplexity(np.log([0.25, 0.25])), 6)
    4.0
    """
    log_probs = np.asarray(log_probs, float)
    if not log_probs.size or np.isnan(log_probs).any():
        raise InputError("perplexity needs at least one log probability, and no NaN.")
    with np.errstate(over="ignore"):
        return float(np.exp(-log_probs.mean()))


def cluster_accuracy(true_labels: Any, found_labels: Any) -> float:
    """The share of members in the majority true class of their found cluster.

    This is the cluster accuracy of Shan and Banerjee (2008), also called purity. Splitting a
    cluster never lowers it, so compare it only at equal numbers of clusters. Two Series are
    matched by name; anything else by position.

    Examples
    --------
    >>> cluster_accuracy(["a", "a", "b", "b"], [1, 1, 1, 0])
    0.75
    """
    if len(true_labels) != len(found_labels) or not len(true_labels):
        raise InputError(
            f"There are {len(true_labels)} true labels and {len(found_labels)} found ones; "
            "give one of each per member."
        )
    if isinstance(true_labels, pd.Series) and isinstance(found_labels, pd.Series):
        if len(unmatched := true_labels.index.difference(found_labels.index)):
            raise InputError(
                f"{show(unmatched[0])} has a true label but no found one. Index both Series by "
                "the same names, or pass arrays to match by position."
            )
        found_labels = found_labels.reindex(true_labels.index)
    labels = pd.DataFrame({"true": list(true_labels), "found": list(found_labels)})
    if labels.isna().any(axis=None):
        raise InputError("A label is missing. Drop the members that have none.")
    return float(labels.value_counts().groupby("found").max().sum() / len(labels))
