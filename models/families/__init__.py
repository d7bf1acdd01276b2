"""The distribution of the values within a block."""

from coclust_ppl.models.families.base import Family
from coclust_ppl.models.families.discrete import Bernoulli, Categorical
from coclust_ppl.models.families.gaussian import Gaussian
from coclust_ppl.models.families.poisson import Poisson

__all__ = ["Bernoulli", "Categorical", "Family", "Gaussian", "Poisson"]
