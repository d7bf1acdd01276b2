"""What is assumed: each generative process, as a NumPyro model over :class:`Entries`."""

from coclust_ppl.models.entries import Entries
from coclust_ppl.models.mixed_membership import bcc, rbc
from coclust_ppl.models.overlapping import bosc

__all__ = ["Entries", "bcc", "bosc", "rbc"]
