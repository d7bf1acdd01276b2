"""One model fitted by several methods, side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from coclust_ppl._data.convert import show_some
from coclust_ppl._data.lookup import find_entries
from coclust_ppl._data.parts import as_matrix, as_parts
from coclust_ppl._evaluation.parameters import COLUMNS, by_site
from coclust_ppl._results.fit import Fit
from coclust_ppl._results.uncertainty import as_samples
from coclust_ppl._run.methods import Unsuitable
from coclust_ppl._run.mixing import LEAST_DRAWS, Series, ess, mcse
from coclust_ppl._run.samples import JUDGED_CELLS, Samples, by_chain, watched_cells
from coclust_ppl._util import (
    CollapseWarning,
    ConvergenceWarning,
    UnknownNameWarning,
    html_card,
    short_text,
)
from coclust_ppl._zoo.base import Model
from coclust_ppl.inference.core.numerics import ignoring
from coclust_ppl.models.errors import InputError, check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PAIRS = 256
# Two methods agree when their distance is within this many Monte Carlo errors.
ERRORS_ALLOWED = 2.5
# Beyond that, an approximation is still close within this share of the data's standard deviation.
CLOSE = 0.05
# Spreads and coassignment are three more chances of a false alarm, and rest on rarer events.
FURTHER_ERRORS_ALLOWED = 3.5
# For those, what passes for no difference, and what is close for an approximation.
SAME, NEAR = 0.02, 0.2
_GAPS = {
    "posterior_sd": "Under {} the posterior standard deviations of the means differ by {:.0%}.",
    "predictive_sd": "Under {} the predictive standard deviations differ by {:.0%}.",
    "coassignment": "Under {} the coassignment probabilities differ by {:.2f}.",
}


class _Estimate(NamedTuple):
    """Some posterior expectations, and the root mean square of their Monte Carlo errors."""

    values: Float[np.ndarray, " n"]
    error: float

    def gap(self, other: "_Estimate") -> tuple[float, float]:
        """The distance, and its Monte Carlo error."""
        return _rms(self.values - other.values), float(np.hypot(self.error, other.error))


class _Summary(NamedTuple):
    """What is compared. ``posterior_sd`` is of a cell's mean, ``predictive_sd`` of its value."""

    mean: _Estimate
    posterior_sd: _Estimate
    predictive_sd: _Estimate
    coassignment: _Estimate
    ess: float


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of :func:`compare`.

    Attributes
    ----------
    table : DataFrame
        A row per method, with its times, its scores on ``test`` and its diagnosis. Over 128 cells,
        ``distance`` is the root mean square difference from the reference's predictive means, and
        ``mc_error`` their Monte Carlo error. ``posterior_sd_ratio`` is their spread over the
        reference's, and ``predictive_sd_ratio`` the same with noise. ``coassignment_distance`` is
        over 256 pairs on each axis. The agreements are adjusted Rand indices, and
        ``ess_per_second`` is from the means' median ESS.
    fits : dict of Fit
        The fits, by method.
    reference : str
        The method that distances and agreements are measured from.
    verdict : str
        Whether each method agrees with the reference, and which did not converge or were skipped.
    parameters : DataFrame
        A line for each continuous site and each other ``method``, about the ``element`` that
        differs most from the reference: its ``mean`` under both, their ``difference``, its
        ``mc_error``, and the ``sd_ratio``. ``z`` is the larger gap in location or spread, by ranks,
        and ``agrees`` says whether chance explains it. A site's values for all clusters are sorted,
        so element 0 is the smallest.
    """

    table: pd.DataFrame
    fits: dict[str, Fit]
    reference: str
    verdict: str
    parameters: pd.DataFrame
    _means: pd.DataFrame

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each method's predictive means minus the reference's, with its Monte Carlo error.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from coclust_ppl._plots.colours import COLOURS
        from coclust_ppl._plots.drawing import axes_or_new

        ax, reference = axes_or_new(ax, (7.5, 4.5)), self._means[self.reference]
        others = self._means.drop(columns=self.reference)
        for i, (method, means) in enumerate(others.items()):
            label = f"{method}: {self.table.loc[method, 'verdict']}"
            ax.scatter(
                reference,
                means - reference,
                s=16,
                c=COLOURS[i % 5],
                marker="os^Dv"[i % 5],
                label=label,
            )
        if band := 2 * self.table.loc[self.reference, "mc_error"]:
            ax.axhspan(
                -band,
                band,
                color="0.85",
                zorder=0,
                label=f"2 Monte Carlo errors of {self.reference}",
            )
        ax.axhline(0, color="0.4", linewidth=0.8, zorder=0.5)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(
                frameon=False, fontsize=9, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2
            )
        ax.set(
            xlabel=f"predictive mean by {self.reference}",
            ylabel=f"difference from {self.reference}",
        )
        return ax

    def __repr__(self) -> str:
        table = self.table.drop(columns="verdict").T
        return f"{table.map(short_text).to_string()}\n{self.verdict}"

    def _repr_html_(self) -> str:
        table = self.table.drop(columns="verdict").T
        return html_card(f"Compared with {self.reference}", (), table, self.verdict.splitlines())


def compare(
    model: Model,
    data: Any,
    methods: Sequence[str] | None = None,
    test: Any = None,
    seed: int = 0,
    *,
    chains: int = 4,
    steps: int | None = None,
    progress: bool = True,
    bases: Any = None,
    row_features: Any = None,
    col_features: Any = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
) -> Comparison:
    """Fit ``model`` by each method, and say whether they agree.

    Parameters
    ----------
    model : Model
        The model to fit.
    data : Matrix, DataFrame or array
        The matrix to fit it to.
    methods : list of str, optional
        By default all of ``model.methods``, less the generic ones that would take too long.
    test : Matrix, DataFrame or array, optional
        Held-out entries to score.
    seed, chains, steps : int
        As for ``fit``.
    progress : bool
        Show progress bars.
    bases : list, optional
        For an ensemble, as for its ``fit``.
    row_features, col_features : DataFrame, optional
        As for ``fit``.
    options : dict, optional
        By method, further arguments of its ``fit``, as in ``{"mcmc": {"target_accept": 0.95}}``.

    Returns
    -------
    Comparison
    """
    names = model.methods if methods is None else [methods] if isinstance(methods, str) else methods
    names = [check_choice("method", name, model.methods) for name in dict.fromkeys(names)]
    if not names:
        raise InputError(f"methods is empty. Choose among {', '.join(model.methods)}.")
    options = {
        check_choice("A key of options", x, names): own for x, own in (options or {}).items()
    }
    for name, own in options.items():
        if not isinstance(own, Mapping):
            raise InputError(f"options[{name!r}] must be a dict of arguments; got {own!r}.")
    data = as_matrix(data)
    # Features may add names that the test entries have.
    dataset = model._bound(as_parts(data, None), (row_features, col_features))[1]
    if test is not None:
        find_entries(dataset, test)

    fits: dict[str, Fit] = {}
    notes: list[str] = []
    shared: dict[str, Any] = {"seed": seed, "chains": chains, "steps": steps, "progress": progress}
    shared |= {"row_features": row_features, "col_features": col_features}
    shared |= {} if bases is None else {"bases": bases}
    # The verdict says which runs are not ok, and unseen names were just warned of.
    with ignoring(ConvergenceWarning, CollapseWarning, UnknownNameWarning):
        # Generic methods go first, since they may be refused.
        for name in sorted(names, key=lambda name: name not in ("mcmc", "svi")):
            try:
                fits[name] = model.fit(data, name, **{**shared, **options.get(name, {})})
            except Unsuitable as refusal:
                if methods is not None or len(notes) == len(names) - 1:
                    raise
                notes.append(f"{name} was skipped. {refusal}")
        fits = {name: fits[name] for name in names if name in fits}
        scores = {name: {} if test is None else fit.score(test) for name, fit in fits.items()}

    samples = {name: as_samples(fit) for name, fit in fits.items()}
    found = {name: _summary(fit, samples[name]) for name, fit in fits.items()}
    diagnoses = {name: fit.diagnose() for name, fit in fits.items()}
    reference = max(
        fits, key=lambda x: (fits[x]._history.sampler, diagnoses[x].predictions_ok, diagnoses[x].ok)
    )
    spread = float(np.std(dataset.family.decode(dataset.cells("compare")[2]))) or 1.0

    rows: dict[str, dict[str, Any]] = {}
    lines: list[str] = []
    sites = {x: by_site(x, samples[x], samples[reference]) for x in fits if x != reference}
    theirs, their_fit = found[reference], fits[reference]
    for name, fit in fits.items():
        history, ours, diagnosis = fit._history, found[name], diagnoses[name]
        distance, error = ours.mean.gap(theirs.mean)
        running = max(history.seconds - history.compile_seconds, 1e-9)
        clusterings = fit._posterior.clustering, their_fit._posterior.clustering
        rows[name] = {
            "seconds": running,
            "compile_seconds": history.compile_seconds,
            **scores[name],
            "distance": distance,
            "mc_error": ours.mean.error,
            "posterior_sd_ratio": _ratio(ours.posterior_sd, theirs.posterior_sd),
            "predictive_sd_ratio": _ratio(ours.predictive_sd, theirs.predictive_sd),
            "coassignment_distance": ours.coassignment.gap(theirs.coassignment)[0],
            "row_agreement": fit._posterior.structure.agreement(*clusterings, 0),
            "col_agreement": fit._posterior.structure.agreement(*clusterings, 1),
            "rhat": diagnosis.rhat,
            "ess_per_second": ours.ess / running,
            "predictions_ok": diagnosis.predictions_ok,
            "clusters_ok": diagnosis.clusters_ok,
            "ok": diagnosis.ok,
            "verdict": "reference",
        }
        if name == reference:
            continue
        settled = diagnosis.predictions_ok and diagnoses[reference].predictions_ok
        mixed = fit.converged and their_fit.converged and fit._posterior.structure.identified
        gaps = _gaps(ours, theirs, mixed)
        overconfident = (
            their_fit._history.sampler
            and diagnoses[reference].predictions_ok
            and not history.sampler
            and rows[name]["posterior_sd_ratio"] < 1 - NEAR
            and "posterior_sd" in gaps
        )
        verdict = _verdict(distance, error, spread, settled, history.sampler, gaps, overconfident)
        differing = sites[name][~sites[name]["agrees"]]
        if not (settled and fit.converged and their_fit.converged):
            differing = differing[:0]
        if len(differing) and history.sampler:
            verdict = "disagrees"
        elif len(differing) and verdict.startswith("agrees"):
            verdict = "close, beyond Monte Carlo error"
        rows[name]["verdict"] = verdict
        lines.append(
            f"{name} against {reference}: {verdict}; predictions are {distance:.2g} apart, "
            f"{distance / spread:.1%} of the data's spread."
        )
        lines += [_GAPS[what].format(name, size) for what, size in gaps.items() if settled]
        if len(differing):
            lines.append(
                f"Under {name} the posterior of {show_some(differing.index)} differs beyond Monte "
                "Carlo error. See parameters."
            )
        if overconfident:
            lines.append(
                f"{name} is overconfident: its approximation gives the cells' means "
                f"{rows[name]['posterior_sd_ratio']:.0%} of the posterior standard deviation that "
                f"{reference} finds. Use a sampler for uncertainty."
            )
        if settled and not mixed:
            lines.append(f"Only the predictions of {name} were judged: the clusters are unsettled.")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    for name, diagnosis in diagnoses.items():
        if not diagnosis.ok:
            what = f"{name}'s clusters are" if diagnosis.predictions_ok else f"{name} is"
            lines.append(f"{what} not to be trusted yet. {' '.join(diagnosis.advice)}")
    means = pd.DataFrame({name: each.mean.values for name, each in found.items()})
    tables = [x for x in sites.values() if len(x)]
    parameters = pd.concat(tables) if tables else pd.DataFrame(columns=[*COLUMNS, "agrees"])
    return Comparison(table, fits, reference, "\n".join(lines + notes), parameters, means)


def _summary(fit: Fit, samples: Samples) -> _Summary:
    """An optimiser's means average its restarts; the rest is of its best one's approximation."""
    cells = watched_cells(fit._data, JUDGED_CELLS)
    draws, means, effective = samples.draws, samples.predictions, np.nan
    mean = _estimate(means)
    if fit._samples is None:
        each = by_chain(fit._posterior.means(*cells).T, len(fit._history.lengths))
        # Restarts that differ are the approximation's fault, so only simulation counts as error.
        simulated = each.var(1).mean() / (each.shape[0] * each.shape[1])
        mean = _Estimate(each.mean((0, 1)), float(np.sqrt(simulated)))
    elif means.shape[1] >= LEAST_DRAWS:
        effective = float(np.median(ess(means)))
    values = fit._data.family.decode(draws.simulate(*cells, 0).T)
    together = [np.zeros((len(draws), 0))] + [
        draws.structure.together(draws.values, axis, *_pairs(seen))
        for axis, seen in enumerate(fit._data.seen)
        if draws.structure.membership_sites[axis] and seen.sum() > 1
    ]
    return _Summary(
        mean,
        _deviation(means),
        _deviation(by_chain(values, samples.chains)),
        _estimate(by_chain(np.hstack(together), samples.chains)),
        effective,
    )


def _pairs(seen: Bool[np.ndarray, " size"]) -> Int[np.ndarray, "2 pairs"]:
    """Of different rows or columns. They depend only on the data, so that methods share them."""
    rng, at = np.random.default_rng(0), np.flatnonzero(seen)
    first = rng.integers(len(at), size=PAIRS)
    return at[np.stack([first, (first + rng.integers(1, len(at), PAIRS)) % len(at)])]


def _errors(series: Series) -> Float[np.ndarray, " quantities"]:
    enough = series.size and series.shape[1] >= LEAST_DRAWS
    return mcse(series) if enough else np.full(series.shape[2], np.nan)


def _estimate(series: Series) -> _Estimate:
    return _Estimate(series.mean((0, 1)), _rms(_errors(series)))


def _deviation(series: Series) -> _Estimate:
    """Standard deviations, with errors by the delta method."""
    squares = (series - series.mean((0, 1))) ** 2
    sd = np.sqrt(squares.mean((0, 1)))
    return _Estimate(sd, _rms(_errors(squares) / np.where(sd > 0, 2 * sd, 1)))


def _rms(x: Float[np.ndarray, " n"]) -> float:
    return float(np.sqrt(np.mean(x**2))) if len(x) else np.nan


def _ratio(ours: _Estimate, theirs: _Estimate) -> float:
    return _rms(ours.values) / (_rms(theirs.values) or np.nan)


def _gaps(ours: _Summary, theirs: _Summary, mixed: bool) -> dict[str, float]:
    """The differences beyond Monte Carlo error, apart from the means'. Spreads' are relative."""
    gaps = {}
    for name in list(_GAPS)[: None if mixed else -1]:
        distance, error = getattr(ours, name).gap(other := getattr(theirs, name))
        unit = 1 if name == "coassignment" else _rms(other.values) or distance
        if distance > FURTHER_ERRORS_ALLOWED * error and distance > SAME * unit:
            gaps[name] = distance / unit
    return gaps


def _verdict(
    distance: float,
    error: float,
    spread: float,
    settled: bool,
    exact: bool,
    gaps: dict[str, float] | None = None,
    overconfident: bool = False,
) -> str:
    if not settled:
        return "cannot tell"
    within = distance <= ERRORS_ALLOWED * error
    if within and not gaps:
        return "agrees within Monte Carlo error"
    # Two converged samplers of one posterior have no excuse; an approximation has.
    if exact or not (within or distance <= CLOSE * spread):
        return "disagrees"
    if overconfident:
        return "close in its means, but overconfident"
    return "disagrees" if gaps and max(gaps.values()) > NEAR else "close, beyond Monte Carlo error"
