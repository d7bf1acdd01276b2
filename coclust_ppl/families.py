"""The distribution of the values within a block. Subclass :class:`Family` to add one."""

from coclust_ppl.models.families import *  # noqa: F403
from coclust_ppl.models.families import __all__ as __all__
