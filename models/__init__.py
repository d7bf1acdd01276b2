"""What is assumed: each generative process, as a NumPyro model over :class:`Entries`."""

from coclust_ppl.models.additive import additive_cc
from coclust_ppl.models.dirichlet_process import dpcc
from coclust_ppl.models.ensembles import Base, Bases, dpcce, mpcce
from coclust_ppl.models.entries import Entries
from coclust_ppl.models.mixed_membership import bcc, rbc
from coclust_ppl.models.mondrian import mpcc
from coclust_ppl.models.overlapping import bosc

__all__ = [
    "Base",
    "Bases",
    "Entries",
    "additive_cc",
    "bcc",
    "bosc",
    "dpcc",
    "dpcce",
    "mpcc",
    "mpcce",
    "rbc",
]
