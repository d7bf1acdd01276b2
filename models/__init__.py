"""What is assumed: each generative process, as a NumPyro model over :class:`Entries`."""

from coclust_ppl.models._additive import additive_cc
from coclust_ppl.models._bcc_rbc import bcc, rbc
from coclust_ppl.models._bosc import bosc
from coclust_ppl.models._dpcc import dpcc
from coclust_ppl.models._ensembles import Base, Bases, dpcce, mpcce
from coclust_ppl.models._lbm import lbm
from coclust_ppl.models._mpcc import mpcc
from coclust_ppl.models._profile import profile
from coclust_ppl.models._sbm import sbm
from coclust_ppl.models.entries import Entries

__all__ = [
    "Base",
    "Bases",
    "Entries",
    "additive_cc",
    "bcc",
    "bosc",
    "dpcc",
    "dpcce",
    "lbm",
    "mpcc",
    "mpcce",
    "profile",
    "rbc",
    "sbm",
]
