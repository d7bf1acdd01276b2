"""Bayesian co-clustering in JAX and NumPyro."""

from coclust_ppl._matrix import Matrix
from coclust_ppl._reading import read
from coclust_ppl.models.errors import InputError

__all__ = ["InputError", "Matrix", "read"]
