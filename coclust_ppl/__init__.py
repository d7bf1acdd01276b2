"""Bayesian co-clustering in JAX and NumPyro."""

import warnings as _warnings
from importlib.metadata import version as _version

with _warnings.catch_warnings():
    # NumPyro imports this, and it warns in a notebook without widgets. Our bars need none.
    _warnings.filterwarnings("ignore", "IProgress not found")
    import tqdm.auto as _  # noqa: F401


from coclust_ppl import datasets, families, kernels, metrics, models, testing
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._evaluation.compare import Comparison, compare
from coclust_ppl._evaluation.select import Average, Selection, average, select_clusters
from coclust_ppl._reading import read
from coclust_ppl._results.check import Check
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.diagnostics import Diagnosis
from coclust_ppl._util import (
    CapacityWarning,
    CollapseWarning,
    ConvergenceWarning,
    LikelihoodWarning,
    OutlierWarning,
    UnknownNameWarning,
)
from coclust_ppl._zoo.additive import AdditiveCC
from coclust_ppl._zoo.bcc_rbc import BCC, RBC
from coclust_ppl._zoo.bosc import BOSC
from coclust_ppl._zoo.cocluster import cocluster
from coclust_ppl._zoo.custom import CustomModel
from coclust_ppl._zoo.dpcc import DPCC
from coclust_ppl._zoo.ensembles import DPCCE, MPCCE
from coclust_ppl._zoo.lbm import LBM
from coclust_ppl._zoo.loading import load
from coclust_ppl._zoo.mpcc import MPCC
from coclust_ppl._zoo.profile import ProfileCC
from coclust_ppl._zoo.sbm import SBM
from coclust_ppl.inference.core.cluster import ClusterError
from coclust_ppl.models.errors import InputError

__version__ = _version("coclust-ppl")

__all__ = [
    "BCC",
    "BOSC",
    "DPCC",
    "DPCCE",
    "LBM",
    "MPCC",
    "MPCCE",
    "RBC",
    "SBM",
    "AdditiveCC",
    "Average",
    "CapacityWarning",
    "Check",
    "ClusterError",
    "CollapseWarning",
    "Comparison",
    "ConvergenceWarning",
    "CustomModel",
    "Diagnosis",
    "Fit",
    "InputError",
    "LikelihoodWarning",
    "Matrix",
    "OutlierWarning",
    "ProfileCC",
    "Selection",
    "UnknownNameWarning",
    "average",
    "cocluster",
    "compare",
    "datasets",
    "families",
    "kernels",
    "load",
    "metrics",
    "models",
    "read",
    "select_clusters",
    "testing",
]
