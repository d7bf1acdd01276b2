"""What SBM and ProfileCC share: one partition, of the rows, whose size may be learnt."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from coclust_ppl._results.fit import Fit
from coclust_ppl._run.request import Request
from coclust_ppl._run.sampling import Sampling
from coclust_ppl._run.searching import first_labels
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._util import CapacityWarning
from coclust_ppl._zoo.base import Concern
from coclust_ppl.inference.core.kernel import Sites
from coclust_ppl.inference.search.objective import Pair
from coclust_ppl.inference.search.prior import UNLIMITED, AxisPrior
from coclust_ppl.models.errors import InputError, check_count

# Without data to go by. Otherwise there is room for half as many again as a search finds.
TRUNCATION, SPARE = 16, 6


class RowPartition(NamedTuple):
    """A number of clusters, or else a Dirichlet process with any truncation level."""

    n_clusters: int | None
    max_clusters: int | None

    @staticmethod
    def checked(name: str, n_clusters: Any, max_clusters: Any) -> "RowPartition":
        if n_clusters is not None and max_clusters is not None:
            raise InputError(f"max_clusters is for when {name} is learnt. Give only one of them.")
        return RowPartition(
            None if n_clusters is None else check_count(name, n_clusters),
            None if max_clusters is None else check_count("max_clusters", max_clusters, least=2),
        )

    @property
    def searched(self) -> AxisPrior:
        if self.n_clusters:
            return AxisPrior(self.n_clusters, 1.0)
        return AxisPrior(self.max_clusters or UNLIMITED)

    @property
    def settings(self) -> tuple[tuple[str, Any], ...]:
        """Of the NumPyro function."""
        size = self.n_clusters or self.max_clusters or TRUNCATION
        return ("n_clusters", size), ("learnt", self.n_clusters is None)

    def concerns(self, fit: Fit) -> list[Concern]:
        """Whether the truncation may have capped a sampler."""
        if fit._samples is None or self.n_clusters:
            return []
        used, level = (
            fit._samples.label_free["occupied_row_clusters"].max(),
            fit._samples.draws.structure.n_clusters[0],
        )
        text = (
            f"max_clusters={level} may cap the posterior: all are in use in some draws. Raise it."
        )
        return [(text, CapacityWarning)] if level == used < fit._data.shape[0] else []


def with_clusters(declaration: Declaration, n_clusters: int) -> Declaration:
    """With the NumPyro function's number of clusters, or its truncation level, changed."""
    settings = dict(declaration.program.settings) | {"n_clusters": int(n_clusters)}
    return declaration._replace(program=replace(declaration.program, settings=(*settings.items(),)))


@dataclass(frozen=True)
class SearchedSampling(Sampling[RowPartition]):
    """Chains begin where starts of the greedy search end."""

    warmup: Any = 64
    _size: int | None = None
    _labels: tuple[Pair, ...] = ()

    @abstractmethod
    def sites_at(self, target: Target, labels: Pair) -> Sites:
        """From which the kernel can go on."""

    def resolved(self, target: Target, request: Request) -> Self:
        self, size = super().resolved(target, request), request.settled("truncation", None)
        labels = () if request.earlier else tuple(first_labels(target, request))
        size = size or self.prior.n_clusters or self.prior.max_clusters
        size = size or int(1.5 * max(rows.max() + 1 for rows, _ in labels)) + SPARE
        return replace(self, _size=size, _labels=labels)

    def used(self) -> dict[str, Any]:
        return super().used() | {"truncation": self._size}

    def declaration(self, target: Target) -> Declaration:
        return with_clusters(target.declaration, self.partition.most)

    def starts(self, target: Target, request: Request) -> list[Sites]:
        return [self.sites_at(target, (np.asarray(rows), cols)) for rows, cols in self._labels]

    @property
    def partition(self) -> AxisPrior:
        """As kernels take it."""
        return replace(self.prior.searched, most=self._size or self.prior.settings[0][1])
