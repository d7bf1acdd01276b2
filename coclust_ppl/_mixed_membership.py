"""The mixed-membership model classes."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np

from coclust_ppl import _choice, models
from coclust_ppl._ascent import ascend
from coclust_ppl._dataset import Dataset
from coclust_ppl._extend import Extension
from coclust_ppl._fit import Fit
from coclust_ppl._history import History
from coclust_ppl._model import Model, Request
from coclust_ppl._parts import LocalParts, Parts
from coclust_ppl.families import Family, Profile
from coclust_ppl.inference.effects import estimate_margins
from coclust_ppl.inference.fold_in import fold_in
from coclust_ppl.inference.mixture import Mixture
from coclust_ppl.inference.posterior import Posterior
from coclust_ppl.inference.precision import in_double
from coclust_ppl.models.errors import InputError, check_choice, check_count, check_positive
from coclust_ppl.models.families.residual import Residual


@dataclass(frozen=True, repr=False)
class MixedMembership(Model):
    """What BCC and RBC share: everything but the family."""

    n_row_clusters: int
    n_col_clusters: int
    if TYPE_CHECKING:
        concentration: Any = field(init=False)

    methods: ClassVar[tuple[str, ...]] = ("cavi", "cavi-tied")

    def __post_init__(self) -> None:
        vars(self).update(
            n_row_clusters=check_count("n_row_clusters", self.n_row_clusters),
            n_col_clusters=check_count("n_col_clusters", self.n_col_clusters),
            concentration=_check_concentration(self.concentration),
        )

    @property
    @abstractmethod
    def _family(self) -> str | Family: ...

    @property
    def _n_clusters(self) -> tuple[int, int]:
        return self.n_row_clusters, self.n_col_clusters

    @property
    def _concentrations(self) -> tuple[float, float] | None:
        alpha = self.concentration
        return (alpha, alpha) if isinstance(alpha, float | int) else alpha

    def _dataset(self, parts: Parts) -> Dataset:
        dataset = Dataset.of(parts, self._family)
        for axis, n_clusters, size in zip(
            ("row", "column"), self._n_clusters, dataset.shape, strict=True
        ):
            if n_clusters > size:
                raise InputError(
                    f"n_{axis[:3]}_clusters={n_clusters} is more clusters than the matrix has "
                    f"{axis}s ({size}). Use at most {size}."
                )
        return dataset

    def _default_method(self, dataset: Dataset) -> str:
        return "cavi-tied" if dataset.absent_zeros else "cavi"

    def _infer(self, dataset: Dataset, request: Request) -> tuple[Posterior, History]:
        return ascend(dataset, self._n_clusters, self._concentrations, request)

    def _extend(self, fit: Fit, parts: Parts, extension: Extension) -> Posterior:
        mixture, (new, merged, at, free) = fit._posterior, extension
        assert isinstance(mixture, Mixture)
        axes = zip(mixture.clustering[:2], fit._data.seen, strict=True)
        single = fit.method == "cavi-tied" or all(m[seen].max(1).mean() > 0.9 for m, seen in axes)
        grown = mixture.grown(
            (merged.shape[0] - fit._data.shape[0], merged.shape[1] - fit._data.shape[1])
        )
        return fold_in(
            grown, new.shards(parts, list_zeros=not single), new.family, at, free, single
        )

    def _numpyro_kwargs(self, dataset: Dataset) -> dict[str, Any]:
        effects: Any = ()
        purpose = "The NumPyro model"
        if dataset.family.effects is not None:
            layout = dataset.shards(LocalParts(dataset.held(purpose), None), list_zeros=False)
            effects = in_double(estimate_margins)(layout, dataset.family, dataset.shape).effects
        rows, cols, values = map(jnp.asarray, dataset.cells(purpose))
        entries = models.Entries(rows, cols, values, dataset.shape, *map(jnp.asarray, effects))
        return self._arguments(entries, dataset.family)

    def _prior_kwargs(self, shape: tuple[int, int], rng: np.random.Generator) -> dict[str, Any]:
        setting = "gaussian" if self._family == "auto" else self._family
        family = _choice.choose_family(setting, _STOCK_PROFILE, None)
        rows, cols = jnp.indices(shape).reshape(2, -1)
        draw = {"scale": partial(rng.gamma, 4, 1 / 4), "shift": partial(rng.normal, 0, 0.5)}
        effects = [jnp.asarray(draw[family.effects](size)) for size in shape if family.effects]
        return self._arguments(models.Entries(rows, cols, None, shape, *effects), family)

    def _arguments(self, entries: models.Entries, family: Family) -> dict[str, Any]:
        return {
            "entries": entries,
            "n_row_clusters": self.n_row_clusters,
            "n_col_clusters": self.n_col_clusters,
            "family": family,
            "concentration": self._concentrations,
        }


@dataclass(frozen=True, repr=False)
class BCC(MixedMembership):
    """Bayesian co-clustering (Shan and Banerjee, 2008).

    Every row has its own mixture of row clusters, and every column of column clusters. An entry
    draws one cluster from each, and its value from that block's distribution.

    Parameters
    ----------
    n_row_clusters, n_col_clusters : int
    family : str or Family
        ``"auto"``, ``"gaussian"``, ``"bernoulli"``, ``"categorical"``, ``"poisson"``, or an
        object from :mod:`coclust_ppl.families`.
    concentration : float or pair of floats, optional
        The Dirichlet priors' parameter, held fixed; a pair is for rows and columns. Small values
        favour one cluster per member. By default it is learnt.

    Notes
    -----
    ``fit`` uses ``"cavi"``, or ``"cavi-tied"`` when absent cells are zeros. Both take:

    start : {"blocks", "random"}
        From a latent block model (the default), or at random as in the paper.
    known_rows, known_cols : dict or Series
        Cluster numbers for some names, held through the start.
    temperature, anneal_steps : float, int
        Anneal from this temperature (2 if tied, otherwise 1) to 1 over 20 steps.
    initial_concentration, max_concentration, hold_steps : float, float, int
        A learnt concentration starts at 0.5 (tied: 0.02), is held for 100 steps (5 after a
        clear-cut start; tied: 0), and stays at or below 0.5.
    tolerance : float
        A restart stops once its bound gains less than this per entry and step.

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

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(family=_choice.check_family(self.family))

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
    bias. ``fit.hyperparams["coefficient"]`` is the learnt b.

    It has BCC's methods and options, and one more: ``"cavi"`` keeps the shared variance that the
    start found unless ``hold_noise=False``, which gives sharper densities and slightly worse means.

    Parameters
    ----------
    n_row_clusters, n_col_clusters : int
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

    @property
    def _family(self) -> str | Family:
        return Residual(
            mean_strength=5.0,
            noise=0.5,
            noise_strength=self.variance_pooling,
            shrunken=self.biases == "shrunken",
        )


# With no data to take defaults from, a simulation is of mean 3 and unit scale, or of five ratings.
_STOCK_PROFILE = Profile(1, 3.0, 1.0, 1.0, 5.0, True, np.arange(1.0, 6.0))


def _check_concentration(concentration: Any) -> float | tuple[float, float] | None:
    if concentration is None:
        return None
    if isinstance(concentration, tuple | list) and len(concentration) == 2:
        row, col = (check_positive("concentration", alpha) for alpha in concentration)
        return row, col
    return check_positive("concentration", concentration)
