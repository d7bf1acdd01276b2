"""The mixed-membership model classes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

from coclust_ppl import models
from coclust_ppl._data.choice import EVERYTHING
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.extend import Extension
from coclust_ppl._data.parts import Parts
from coclust_ppl._data.settings import check_family
from coclust_ppl._results.fit import Fit
from coclust_ppl._results.intervals import Shifted
from coclust_ppl._run.generic import GenericMcmc, GenericSvi
from coclust_ppl._run.methods import Method
from coclust_ppl._run.searching import grid_search
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._zoo.base import Model, check_concentration, pair_of
from coclust_ppl._zoo.bcc_chains import ShortChains
from coclust_ppl._zoo.bcc_methods import Ascent, BlockedGibbs, GridPrior, summed
from coclust_ppl._zoo.partitioned import check_clusters
from coclust_ppl.families import Family, Gaussian
from coclust_ppl.inference.bcc.fold_in import fold_in
from coclust_ppl.inference.bcc.posterior import Mixture
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.search.grid import GridObjective
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.models.errors import InputError, check_choice, check_count, check_positive
from coclust_ppl.models.families.gaussian import Offset, Residual

# Entries times blocks beyond which a per-entry step takes over a tenth of a second.
LONG_STEP = 2e7


@dataclass(frozen=True, repr=False)
class MixedMembership(Model):
    """What BCC and RBC share: everything but the family."""

    n_row_clusters: int
    n_col_clusters: int
    if TYPE_CHECKING:
        concentration: Any = field(init=False)

    _methods: ClassVar[Mapping[str, Method]] = {
        "cavi": Ascent(),
        "cavi-tied": Ascent(_tied=True),
        "gibbs": BlockedGibbs(),
        "svi": GenericSvi(),
        "mcmc": GenericMcmc(),
    }

    def __post_init__(self) -> None:
        vars(self).update(
            n_row_clusters=check_count("n_row_clusters", self.n_row_clusters),
            n_col_clusters=check_count("n_col_clusters", self.n_col_clusters),
            concentration=check_concentration(self.concentration),
        )

    @property
    def _n_clusters(self) -> tuple[int, int]:
        return self.n_row_clusters, self.n_col_clusters

    @property
    def _prior(self) -> GridPrior:
        return GridPrior(self._n_clusters, pair_of(self.concentration))

    @property
    def _declaration(self) -> Declaration:
        settings = {
            "n_row_clusters": self.n_row_clusters,
            "n_col_clusters": self.n_col_clusters,
            "concentration": self._prior.concentration,
        }
        blocks = ("row_cluster", "col_cluster")
        dims = {
            "row_concentration": blocks[:1],
            "col_concentration": blocks[1:],
            "probabilities": (*blocks, "level"),
        }
        program = Program(self.numpyro_model, tuple(settings.items()))
        return Declaration(program, ("row_weights", "col_weights"), dims, search=self._objective)

    def _objective(self, dataset: Dataset, effects: EffectEstimates) -> GridObjective:
        """That of hard labels, of which there are as few as the data need."""
        rows, cols = map(AxisPrior, self._n_clusters)
        return grid_search((rows, cols), dataset, effects)

    def _check(self, dataset: Dataset) -> None:
        check_clusters(self._n_clusters, dataset)

    def _default_method(self, dataset: Dataset) -> str:
        # Entries that choose their own blocks would sort themselves by tails, ties or depth.
        family = dataset.family
        awkward = family._dispersion or family.effects == "scale"
        tied = dataset.absent_zeros or dataset.schema.coding or awkward
        # With no gaps to predict, mixed memberships of real values are not worth a long wait.
        large = dataset.n_observed * math.prod(self._n_clusters) > LONG_STEP
        full = dataset.n_observed == math.prod(dataset.shape) and type(family) is Gaussian
        return "cavi-tied" if tied or (large and full) else "cavi"

    def _calibrated(self, fit: Fit, most: int) -> Draws | None:
        return chains.from_best() if (chains := ShortChains.after(fit, most)) else None

    def _sampled_after(self, fit: Fit, most: int) -> Draws | None:
        return chains.from_each() if (chains := ShortChains.after(fit, most)) else None

    def _extend(self, fit: Fit, parts: Parts, extension: Extension) -> Posterior:
        mixture, old, (new, merged, at, free) = fit._posterior, fit._data, extension
        if isinstance(mixture, Draws):
            mixture = summed(self._prior, mixture, Target(self._declaration, old, mixture.effects))
        assert isinstance(mixture, Mixture)
        axes = zip(mixture.clustering.memberships, old.seen, strict=True)
        single = fit.method == "cavi-tied" or all(m[seen].max(1).mean() > 0.9 for m, seen in axes)
        grown = mixture.grown((merged.shape[0] - old.shape[0], merged.shape[1] - old.shape[1]))
        grown = replace(grown, effects=grown.effects.typed(merged.schema.types))
        return fold_in(
            grown, new.shards(parts, list_zeros=not single), new.family, at, free, single
        )


@dataclass(frozen=True, repr=False)
class BCC(MixedMembership):
    """Bayesian co-clustering (Shan and Banerjee, 2008).

    Every row has its own mixture of row clusters, and every column of column clusters. An entry
    draws one cluster from each, and its value from that block's distribution.

    Parameters
    ----------
    n_row_clusters, n_col_clusters : int
        The numbers of row clusters and of column clusters. Where columns differ in type, the
        latter is the most for each type.
    family : str or Family
        ``"auto"``, ``"gaussian"``, ``"bernoulli"``, ``"categorical"``, ``"poisson"``,
        ``"negative-binomial"``, ``"by-column"``, or an object from :mod:`coclust_ppl.families`.
    concentration : float or pair of floats, optional
        The Dirichlet priors' parameter, held fixed; a pair is for rows and columns. Small values
        favour one cluster per row or column. By default it is learnt.

    Notes
    -----
    ``fit`` uses ``"cavi"``, or ``"cavi-tied"`` for absent zeros, mixed or standardised columns,
    counts that need more than a plain Poisson, and large real tables with no gaps.
    Those two and ``"gibbs"`` take
    ``start="blocks"`` or ``"random"``, and ``known_rows`` and ``known_cols``:
    cluster numbers for some names. ``model.options()`` lists the other options.

    Examples
    --------
    >>> import coclust_ppl as cc
    >>> data = cc.datasets.planted_blocks("gaussian")
    >>> fit = cc.BCC(4, 5).fit(data, progress=False)
    >>> cc.metrics.cluster_accuracy(data.truth["row_labels"], fit.row_labels)
    1.0
    """

    family: str | Family = "auto"
    concentration: float | tuple[float, float] | None = None

    _abilities: ClassVar[tuple[str, ...]] = EVERYTHING

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(family=check_family(self.family))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.bcc

    @property
    def _family(self) -> str | Family:
        return self.family


@dataclass(frozen=True, repr=False)
class RBC(MixedMembership):
    """Residual Bayesian co-clustering (Shan and Banerjee, 2010).

    Gaussian :class:`BCC` on what is left of each value after b times its row's and its column's
    bias. ``fit.hyperparams["coefficient"]`` is b, which is learnt for raw biases, and otherwise 1.

    It has BCC's methods and options, and one more: ``"cavi"`` keeps the shared variance that the
    start found until the ascent ends. ``hold_noise=False`` frees it, for slightly worse means.

    Parameters
    ----------
    n_row_clusters, n_col_clusters : int
        The numbers of row clusters and of column clusters.
    concentration : float or pair of floats, optional
        As for BCC.
    biases : {"shrunken", "raw"}
        Ridge estimates whose penalties are learnt, or the paper's row and column means.
    variance_pooling : float
        Each block's variance is drawn towards a shared, learnt one, as if by this many entries.
        3 is close to the paper's free variances.
    """

    _: KW_ONLY
    concentration: float | tuple[float, float] | None = None
    biases: str = "shrunken"
    variance_pooling: float = 1e4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("biases", self.biases, ["shrunken", "raw"])
        if check_positive("variance_pooling", self.variance_pooling) <= 2:
            raise InputError(f"variance_pooling must be above 2; got {self.variance_pooling}.")

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.rbc

    def _with_effects_drawn(self, fit: Fit, most: int) -> Shifted | None:
        chains = ShortChains.after(fit, most)
        return chains.with_biases() if chains and self.biases == "shrunken" else None

    @property
    def _family(self) -> str | Family:
        return (Offset if self.biases == "shrunken" else Residual)(
            mean_strength=5.0,
            noise=0.5,
            noise_strength=self.variance_pooling,
            shrunken=self.biases == "shrunken",
        )
