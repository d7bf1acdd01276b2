"""The model class for a sum of small co-clusterings."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from coclust_ppl import models
from coclust_ppl._data.choice import UNITS
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.extend import Extension, described, extend_draws, with_features
from coclust_ppl._data.features import Features, Tables
from coclust_ppl._data.lookup import find, is_one
from coclust_ppl._data.parts import Parts
from coclust_ppl._data.settings import check_family, named
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.generic import GenericMcmc
from coclust_ppl._run.methods import Method
from coclust_ppl._run.request import Request
from coclust_ppl._run.sampling import Sampling, doubling
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._util import require_memory
from coclust_ppl._zoo.base import Concern, Model
from coclust_ppl.families import Bernoulli, Categorical, Family, Gaussian
from coclust_ppl.inference.additive.features import pattern_features
from coclust_ppl.inference.additive.gibbs import AdditiveGibbs, place
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.kernel import Kernel
from coclust_ppl.inference.core.numerics import in_double, one_blas_thread
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.inference.structures.grids import Layers
from coclust_ppl.models import Entries
from coclust_ppl.models._additive import noise_precision
from coclust_ppl.models.errors import InputError, check_count

# Labels are kept in one byte.
MOST_CLUSTERS = 127
# Entries times sweeps that a chain may take when it stops by itself.
MOST_WORK = 6e6


@dataclass(frozen=True)
class LayerGibbs(Sampling[AdditiveGibbs]):
    """Gibbs sampling, layer by layer.

    Parameters
    ----------
    warmup : int, optional
        Steps to take and discard first. By default 24 to 256.
    """

    warmup: Any = None

    def resolved(self, target: Target, request: Request) -> Self:
        n_entries = target.dataset.n_observed
        _require_memory(self.prior, target.dataset, request.chains)
        if self.warmup is None:
            # Large data take longer to settle, and small data can afford to be thorough.
            warmup = 32 if n_entries > 2e5 else min(self.plan(target).steps * 3 // 8, 256)
            self = replace(self, warmup=warmup)
        return super().resolved(target, request)

    def kernel(self, target: Target) -> Kernel:
        return self.prior

    def plan(self, target: Target) -> Plan:
        return Plan(
            doubling(MOST_WORK / target.dataset.n_observed, 2048, least=64), warmup=self.warmup
        )


@dataclass(frozen=True, repr=False)
class AdditiveCC(Model):
    """A sum of small co-clusterings, with biases and noise for each row and column.

    It is the zoo's best predictor of ratings. A fit's labels and blocks are those of its strongest
    layer; see :meth:`Fit.layer` and :meth:`Fit.explain`. Its ``fit`` takes side information, as
    ``row_features`` and ``col_features``.

    Parameters
    ----------
    n_layers : int, optional
        By default 4 to 32, more as there are more entries.
    n_clusters : int
        Row clusters, and column clusters, in each layer.
    family : str or Family
        ``"gaussian"``; or ``"categorical"`` or ``"bernoulli"``, whose levels are taken as ordered.
        ``"auto"`` is as for :class:`BCC`, but takes counts as Gaussian.
    n_features : int, optional
        How many features of the pattern of observed cells inform the biases and clusters. By
        default up to 12. Use 0 if which cells are observed says nothing.

    Examples
    --------
    >>> import coclust_ppl as cc
    >>> train, test = cc.datasets.planted_blocks().split(0.2)
    >>> cc.AdditiveCC().fit(train, progress=False).score(test)["rmse"] < 1.1
    True
    """

    n_layers: int | None = None
    n_clusters: int = 5
    family: str | Family = "auto"
    _: KW_ONLY
    n_features: int | None = None

    _abilities: ClassVar[tuple[str, ...]] = (UNITS,)
    _methods: ClassVar[Mapping[str, Method]] = {"gibbs": LayerGibbs(), "mcmc": GenericMcmc()}

    def __post_init__(self) -> None:
        family = check_family(self.family)
        vars(self).update(family=family, n_clusters=check_count("n_clusters", self.n_clusters))
        for name, least in (("n_layers", 1), ("n_features", 0)):
            if getattr(self, name) is not None:
                vars(self)[name] = check_count(name, getattr(self, name), least)
        if self.n_clusters > MOST_CLUSTERS:
            raise InputError(f"n_clusters must be at most {MOST_CLUSTERS}. Add layers instead.")
        if family != "auto" and type(named(family)) not in (Gaussian, Categorical, Bernoulli):
            raise InputError("AdditiveCC takes the Gaussian, categorical and Bernoulli families.")

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.additive_cc

    @property
    def _family(self) -> str | Family:
        return self.family

    def _dataset(self, parts: Parts) -> Dataset:
        dataset = Dataset.of(parts, self.family, self._abilities)
        if dataset.family.n_levels == 1:
            raise InputError("The data have one level only. Use family='gaussian'.")
        if dataset.family._kind == "unordered":
            raise InputError(
                "AdditiveCC adds values up, so their levels must have an order. Map the text to "
                "numbers, or use BCC or DPCC."
            )
        return dataset

    def _sized(self, dataset: Dataset) -> Self:
        sizes = [int(seen.sum()) for seen in dataset.seen]
        # Entries tell labels: there must be enough for each row and column, and enough in all.
        told = dataset.n_observed / max(sum(sizes) / 14, 200)
        n_layers = int(np.clip(round(math.sqrt(told)), 4, 32))
        # A pattern that is nearly full has nothing to tell.
        n_features = min(12, min(sizes) // 20) * (dataset.n_observed < 0.8 * math.prod(sizes))
        n_features = n_features if self.n_features is None else self.n_features
        return replace(self, n_layers=self.n_layers or n_layers, n_features=n_features)

    @property
    def _prior(self) -> AdditiveGibbs:
        """The kernel, whose fields are just the model's sizes."""
        return AdditiveGibbs(self.n_layers or 6, self.n_clusters)

    @property
    def _declaration(self) -> Declaration:
        settings = *vars(self._prior).items(), ("n_features", self.n_features or 0)
        table = "layer", "row_cluster", "col_cluster"
        dims: dict[str, tuple[str, ...]] = {"mean": table, "standard_mean": table}
        dims |= {"cuts": ("cut",), "gaps": ("gap",)}
        for axis in AXES:
            dims[f"{axis}_weights"] = "layer", "feature", f"{axis}_cluster"
            dims[f"{axis}_slopes"] = ("feature",)
            dims[f"{axis}_side_weights"] = "layer", f"{axis}_side", f"{axis}_cluster"
            dims[f"{axis}_side_slopes"] = dims[f"{axis}_side_precision"] = (f"{axis}_side",)
        program = Program(models.additive_cc, settings)
        features = functools.partial(pattern_features, n_features=self.n_features or 0)
        return Declaration(
            program,
            ("row_labels", "col_labels"),
            dims,
            Layers,
            features if self.n_features else None,
        )

    def _with_features(self, dataset: Dataset, tables: Tables) -> Dataset:
        _require_memory(self._prior, dataset, 1)
        patterns = [np.zeros((size, 0)) for size in dataset.shape]
        if self.n_features:
            rows, cols, _ = dataset.cells("AdditiveCC")
            patterns = pattern_features(rows, cols, dataset.shape, self.n_features)
        return with_features(dataset, tables, patterns)

    def _described(self, fit: Fit, tables: Tables) -> Fit:
        data, changed = described(fit._data, tables)
        if not any(map(len, changed)):
            return fit
        # An axis with nothing new lends one item, which stays as it is.
        rows, cols = (at if len(at) else np.zeros(1, int) for at in changed)
        free = np.isin(rows, changed[0]), np.isin(cols, changed[1])
        extension = Extension(data, data, (rows, cols), free)
        posterior = self._placed(fit, extension, [np.zeros(0, int)] * 3)
        return replace(fit, _data=data, _posterior=posterior)

    def _extend(self, fit: Fit, parts: Parts, extension: Extension) -> Posterior:
        return self._placed(fit, extension, extension.new.cells("AdditiveCC"))

    @in_double
    @one_blas_thread()
    def _placed(self, fit: Fit, extension: Extension, cells: Any) -> Posterior:
        """The draws with the free rows and columns, given their features and these cells."""
        # Fits of the first release did not keep their features.
        features = extension.merged.features or [
            Features(np.zeros((size, self.n_features or 0))) for size in extension.merged.shape
        ]
        pairs = list(zip(features, extension.at, strict=True))
        given: list[Any] = [x.pattern[at] for x, at in pairs]
        given += [None if x.side is None else x.side[at] for x, at in pairs]
        shape = len(extension.at[0]), len(extension.at[1])
        entries = Entries(cells[0], cells[1], cells[2], shape, None, None, *given)
        data, free = self._prior.prepare(entries, extension.merged.family), extension.free
        return extend_draws(fit._posterior, extension, lambda key, x: place(key, data, free, x))

    def _errors_of_units(self, fit: Fit) -> None:
        return None

    def _layer(self, posterior: Any, number: int) -> Posterior:
        order = _by_strength(posterior)
        if check_count("number", number, least=0) >= len(order):
            raise InputError(
                f"There is no layer {number}. They are numbered 0 to {len(order) - 1}."
            )
        order = np.append(order[number], np.delete(order, number))
        return replace(posterior, values=posterior.structure.with_layers(posterior.values, order))

    def _explain(self, data: Dataset, posterior: Any, row: Any, col: Any) -> pd.DataFrame:
        draws, at = posterior, []
        for name, names, axis in (
            (row, data.schema.row_names, "row"),
            (col, data.schema.col_names, "column"),
        ):
            if not is_one(name, names) or name not in names:
                raise InputError(f"explain takes the name of one fitted {axis}; got {name!r}.")
            at.append(find(names, [name], axis)[0])
        sites, order = draws.values, _by_strength(draws)
        family: Any = draws.family
        labels, biases, noises = (
            [sites[f"{axis}_{part}"][:, i] for axis, i in zip(AXES, at, strict=True)]
            for part in ("labels", "bias", "precision")
        )
        layers = sites["standard_mean"][
            np.arange(len(draws))[:, None], order, *(z[:, order] for z in labels)
        ]
        terms = np.column_stack([sites["offset"], biases[0] - sites["offset"], biases[1], layers])
        precision = (noise_precision(sites) * noises[0] * noises[1])[:, None]

        running = terms.cumsum(1)
        if family.n_levels:
            above = ndtr(
                (running[..., None] - sites["cuts"][:, None]) * np.sqrt(precision)[..., None]
            )
            running = family.levels[0] + above @ np.diff(family.levels)
        else:
            running = data.schema.in_units(
                family.loc + family.scale * running, np.full(running.shape[1], at[1])
            )
        effects = np.diff(running, prepend=0)
        names = ["overall", "row bias", "column bias", *(f"layer {k}" for k in range(len(order)))]
        table = {"effect": effects.mean(0), "sd": effects.std(0), "prediction": running.mean(0)}
        for axis, z in zip(AXES, labels, strict=True):
            likeliest = [np.bincount(z[draws.reference, k]).argmax() for k in order]
            table[f"{axis}_cluster"] = pd.array([None] * 3 + likeliest, "Int64")
        return pd.DataFrame(table, pd.Index(names, name="term"))

    def _concerns(self, fit: Fit) -> list[Concern]:
        """Layers with nothing to add are no fault: the biases still predict."""
        return []


def _require_memory(kernel: AdditiveGibbs, dataset: Dataset, chains: int) -> None:
    per_item = 100 * kernel.n_clusters + 64 * 4 * chains * (16 + kernel.n_layers)
    require_memory(
        (120 + 40 * chains) * dataset.n_observed + per_item * sum(dataset.shape),
        f"Fitting {dataset.n_observed:,} entries with {kernel.n_layers} layers",
        "Use fewer layers or chains. Absent zeros count as entries: for those, try BCC.",
    )


def _by_strength(draws: Draws) -> np.ndarray:
    return np.argsort(-np.array(draws.clustering.layer_strengths), kind="stable")
