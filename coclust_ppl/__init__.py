"""Bayesian co-clustering in JAX and NumPyro."""

from importlib.metadata import version as _version

from coclust_ppl import _widgets  # noqa: F401

# isort: split
from coclust_ppl import datasets, families, metrics, models
from coclust_ppl._additive import AdditiveCC
from coclust_ppl._average import Average, average
from coclust_ppl._comparison import Comparison, compare
from coclust_ppl._custom import CustomModel
from coclust_ppl._diagnosis import Diagnosis
from coclust_ppl._ensembles import DPCCE, MPCCE
from coclust_ppl._fit import Fit
from coclust_ppl._matrix import Matrix
from coclust_ppl._mixed_membership import BCC, RBC
from coclust_ppl._nonparametric import DPCC, MPCC
from coclust_ppl._overlapping import BOSC
from coclust_ppl._reading import read
from coclust_ppl._selection import Selection, select_clusters
from coclust_ppl._storage import load
from coclust_ppl._warnings import (
    CapacityWarning,
    CollapseWarning,
    ConvergenceWarning,
    UnknownNameWarning,
)
from coclust_ppl.inference.cluster import ClusterError
from coclust_ppl.models.errors import InputError

__version__ = _version("coclust-ppl")

__all__ = [
    "BCC",
    "BOSC",
    "DPCC",
    "DPCCE",
    "MPCC",
    "MPCCE",
    "RBC",
    "AdditiveCC",
    "Average",
    "CapacityWarning",
    "ClusterError",
    "CollapseWarning",
    "Comparison",
    "ConvergenceWarning",
    "CustomModel",
    "Diagnosis",
    "Fit",
    "InputError",
    "Matrix",
    "Selection",
    "UnknownNameWarning",
    "average",
    "compare",
    "datasets",
    "families",
    "load",
    "metrics",
    "models",
    "read",
    "select_clusters",
]
