"""Its model class."""

from dataclasses import dataclass
from typing import ClassVar

from coclust_ppl._run.generic import GenericMcmc
from coclust_ppl._run.sampling import Sampling
from coclust_ppl._run.target import Declaration
from coclust_ppl._zoo.base import Model
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.groups.gibbs import GroupsGibbs
from coclust_ppl.models._groups import groups


class Gibbs(Sampling):
    def kernel(self, target):
        return GroupsGibbs(self.prior)

    def plan(self, target):
        return Plan(4096, warmup=self.warmup)


@dataclass(frozen=True, repr=False)
class Groups(Model):
    n_groups: int = 2

    _methods: ClassVar = {"gibbs": Gibbs(), "mcmc": GenericMcmc()}
    _family = "gaussian"
    numpyro_model = staticmethod(groups)

    @property
    def _prior(self):
        return self.n_groups

    @property
    def _declaration(self):
        program = Program(groups, (("n_groups", self.n_groups),), takes_family=False)
        return Declaration(program, ("row_labels", None), {})
