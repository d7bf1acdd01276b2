"""The distribution of the values within a block. A built-in family is registered here alone."""

from coclust_ppl.models.families.base import Family, Profile
from coclust_ppl.models.families.by_column import ByColumn
from coclust_ppl.models.families.discrete import Bernoulli, Categorical
from coclust_ppl.models.families.gaussian import Gaussian
from coclust_ppl.models.families.negative_binomial import NegativeBinomial
from coclust_ppl.models.families.poisson import Poisson

__all__ = [
    "Bernoulli",
    "ByColumn",
    "Categorical",
    "Family",
    "Gaussian",
    "NegativeBinomial",
    "Poisson",
    "Profile",
]
