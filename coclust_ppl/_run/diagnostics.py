"""Whether a fit's predictions and clusters can be trusted, and what to do if they cannot."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.history import History
from coclust_ppl._run.mixing import FIGURES, comparable, mcse, rhat, varying, worst
from coclust_ppl._run.samples import (
    JUDGED_CELLS,
    Samples,
    by_chain,
    variance_of_values,
    watched_cells,
)
from coclust_ppl._util import html_card, short_text
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.core.plan import FIRST_CHECK
from coclust_ppl.inference.structures.base import Structure
from coclust_ppl.models.errors import InputError, check_finite, check_positive

MOST_DIVERGING = 0.02
# Restarts agree when the adjusted Rand or Jaccard index of their answers is at least this.
AGREEMENT = 0.9
# The stability above which a row or column is reported as stable.
STABLE = 0.9
# Chains that seem to need this many times more steps give no sign that they would ever mix.
FAR = 32
ESS = ["ess", "ess_tail"]


@dataclass(frozen=True)
class Thresholds:
    """What a sampler must reach."""

    max_rhat: float = 1.05
    min_ess: float = 100

    def __post_init__(self) -> None:
        if check_finite("max_rhat", self.max_rhat) <= 1:
            raise InputError(f"max_rhat must be above 1, such as 1.01; got {self.max_rhat!r}.")
        check_positive("min_ess", self.min_ess)

    @staticmethod
    def of(history: History, **given: Any) -> "Thresholds":
        """A run's own, apart from those that are given and not None."""
        own = {name: history.options.get(name, x) for name, x in vars(Thresholds()).items()}
        return Thresholds(**own | {name: x for name, x in given.items() if x is not None})

    @property
    def max_error(self) -> float:
        """The Monte Carlo error of ``min_ess`` independent draws, in standard deviations."""
        return 1 / math.sqrt(self.min_ess)

    @property
    def effort(self) -> float:
        """About how many times more draws these take than the defaults."""
        usual = Thresholds()
        return max(self.min_ess / usual.min_ess, (usual.max_rhat - 1) / (self.max_rhat - 1))

    def draws_needed(self, chains: int) -> float:
        """In each chain, for independent draws to pass with room to spare."""
        return max(4 * self.min_ess / chains, 8 / (self.max_rhat - 1))

    def met_by(self, table: pd.DataFrame) -> bool:
        """Whether every quantity that varies passes, and some do vary."""
        table = table[~table["constant"]]
        passing = (table["rhat"] < self.max_rhat) & (table[ESS].min(axis=1) >= self.min_ess)
        return bool(len(table) and passing.all())


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of :meth:`Fit.diagnose`.

    Attributes
    ----------
    ok : bool
        Whether both of the next two hold, and the fit has no warning. AdditiveCC, which is for
        predicting, needs only the first.
    predictions_ok : bool
        Whether the Monte Carlo error of the predictions is small beside their spread.
    clusters_ok : bool
        Whether the chains have mixed or all restarts agree, on clusters that most rows and
        columns keep to, without collapse or a full truncation.
    rhat : float
        The worst rank-normalised R-hat. NaN for an optimiser, whose restarts are not chains.
    table : DataFrame
        For a sampler, each quantity's worst ``rhat``, classic ``psrf``, bulk ``ess`` and
        ``ess_tail``. For an optimiser, each restart's outcome and its agreement with the best.
    advice : tuple of str
        What was found, and what to do about it.
    prediction_error : float
        The predictive means' Monte Carlo error, over their posterior standard deviation. For an
        optimiser, their standard error across restarts, over the standard deviation of a value;
        and for AdditiveCC their Monte Carlo error over that.
    """

    ok: bool
    rhat: float
    table: pd.DataFrame
    advice: tuple[str, ...]
    predictions_ok: bool = False
    clusters_ok: bool = False
    prediction_error: float = math.nan

    def __repr__(self) -> str:
        title, table, notes = self._shown()
        return "\n".join([title, table.map(short_text).to_string(), *notes])

    def _repr_html_(self) -> str:
        title, table, notes = self._shown()
        return html_card(title, (), table, notes)

    def _shown(self) -> tuple[str, pd.DataFrame, tuple[str, ...]]:
        table, notes = self.table.round(3), self.advice
        if "constant" in table:
            fixed = ", ".join(table.index[table["constant"]])
            notes += (f"The same in every draw: {fixed}.",) * bool(fixed)
            table = table.loc[~table["constant"], list(FIGURES)]
        table = table.rename_axis(index=None, columns=table.index.name)
        ok, predictions, clusters = (
            "ok" if x else "NOT ok" for x in (self.ok, self.predictions_ok, self.clusters_ok)
        )
        return f"Diagnosis: {ok} (predictions {predictions}, clusters {clusters})", table, notes


def might_have_converged(x: np.ndarray, thresholds: Thresholds) -> bool:
    """Whether one quantity, stacked by chain and draw, is no obstacle."""
    figures = worst(x)
    return bool(figures["constant"]) or thresholds.met_by(pd.DataFrame([figures]))


def has_converged(samples: Samples, thresholds: Thresholds) -> bool:
    """A sampler's stopping rule."""
    mixed = only_predicts(samples.draws.structure, thresholds) or thresholds.met_by(samples.table)
    return mixed and _predictions(samples, thresholds)[0]


def only_predicts(structure: Structure, thresholds: Thresholds) -> bool:
    """Whether many sets of clusters predict alike, and the user has not asked that they mix."""
    return not structure.identified and thresholds == Thresholds()


def with_stability(
    found: Diagnosis, stabilities: list[Float[np.ndarray, " size"]], identified: bool
) -> Diagnosis:
    """Chains can agree that nothing is sure. It adds what there is to rely on."""
    rows, cols = (np.mean(x > STABLE) for x in stabilities)
    firm = all(np.median(x) > 0.5 and x.max() > STABLE for x in stabilities)
    if found.clusters_ok and firm:
        return found
    text = f"{rows:.0%} of rows and {cols:.0%} of columns have stability above {STABLE}"
    stable = [noun for noun, share in (("rows", rows), ("columns", cols)) if share >= 0.005]
    if stable:
        text += f". Rely only on the labels of those {' and '.join(stable)}: see fit.stability()."
    else:
        text += ", so rely on no label. fit.coassignment() says what is known."
    if found.clusters_ok:
        text = f"The posterior is too vague for one clustering: {text}"
    ok = found.ok and not identified
    return replace(found, ok=ok, clusters_ok=False, advice=(*found.advice, text))


def of_chains(
    samples: Samples,
    posterior: Posterior,
    history: History,
    thresholds: Thresholds,
    faults: list[str],
) -> Diagnosis:
    """Diagnose a sampler. ``faults`` are the model's warnings about its answer."""
    table, (predictions_ok, error, text) = samples.table, _predictions(samples, thresholds)
    clusters_ok, rhat, ess = (
        thresholds.met_by(table),
        table["rhat"].max(),
        table[ESS].min(axis=None),
    )
    if clusters_ok and predictions_ok:
        advice = [
            f"The chains agree: R-hat is at most {rhat:.3f}, and ESS at least {ess:.0f}.",
            text,
        ]
    elif predictions_ok and only_predicts(posterior.structure, thresholds):
        advice = [text, "The layers have not mixed, so those shown are one set of many."]
    else:
        advice = _findings(samples, posterior, history, thresholds)
        advice = advice[-1:] + advice[:-1]
    if clusters_ok and not posterior.structure.identified:
        # Such clusters are not monitored, since many sets of them predict alike.
        agreement = agreements(posterior, samples.chains, 0).min()
        if not (clusters_ok := bool(agreement >= AGREEMENT)):
            advice.append(
                f"The chains reach these predictions by different clusters (agreement "
                f"{agreement:.2f}), so those shown are one set of many."
            )
    if (diverging := np.mean(samples.sample_stats.get("diverging", 0.0))) > 0:
        if diverging > MOST_DIVERGING:
            predictions_ok = clusters_ok = False
        advice.append(
            f"{diverging:.1%} of the draws diverged, which can bias them. Raise target_accept=, "
            "or use a tighter prior."
        )
    if samples.chains == 1:
        advice.append("One chain was compared in halves, which cannot reveal other modes.")
    if (concern := history.concern()) and predictions_ok and clusters_ok:
        advice.insert(0, concern)
    clusters_ok = clusters_ok and not faults
    enough = clusters_ok or (only_predicts(posterior.structure, thresholds) and not faults)
    ok = predictions_ok and enough and not concern
    return Diagnosis(
        ok, float(rhat), table.copy(), (*advice, *faults), predictions_ok, clusters_ok, error
    )


def of_restarts(
    data: Dataset,
    posterior: Posterior,
    draws: Draws,
    history: History,
    thresholds: Thresholds,
    faults: list[str],
    agreement: Float[np.ndarray, "chains 2"],
) -> Diagnosis:
    """Diagnose an optimiser, given some ``draws`` from its approximation and its ``agreements``."""
    chains, concern = len(history.lengths), history.concern()
    table = pd.DataFrame(
        {"steps": history.lengths, "converged": history.converged, "bound": history.final}
    ).rename_axis("restart")
    table["below_best"] = history.final.max() - history.final
    table[["row_agreement", "col_agreement"]] = agreement
    error, clusters_ok = math.nan, bool(chains > 1 and agreement.min() >= AGREEMENT)
    if chains == 1:
        advice = ["One restart cannot show whether the answer is reproducible. Use more chains."]
    else:
        error = _error_of_restarts(data, posterior, draws, chains)
        advice = [f"{describe_restarts(agreement)}."]
        stable = error <= thresholds.max_error
        advice.append(
            f"Predictions average the restarts, and are {'' if stable else 'not '}stable: their "
            f"standard error is {error:.1%} of a value's predictive standard deviation "
            f"(at most {thresholds.max_error:.1%} is allowed).{' Use more chains.' * (not stable)}"
        )
    advice.append("Restarts are not chains, so there is no R-hat. For one, fit with a sampler.")
    predictions_ok = error <= thresholds.max_error and not concern
    clusters_ok = clusters_ok and not (concern or faults)
    notes = *filter(None, [concern]), *faults, *advice
    ok = predictions_ok and clusters_ok
    return Diagnosis(ok, math.nan, table, notes, predictions_ok, clusters_ok, error)


def shortfall(samples: Samples, posterior: Posterior, history: History) -> str:
    """The warning for chains that have not converged."""
    findings = _findings(samples, posterior, history, Thresholds.of(history))
    return " ".join([str(history.concern()), *findings, "See fit.diagnose()."])


def agreements(posterior: Posterior, chains: int, best: int) -> Float[np.ndarray, "chains 2"]:
    """Of each chain's or restart's rows, and of its columns, with the best one's."""
    found, agreement = posterior.by_chain(chains), posterior.structure.agreement
    return np.array([[agreement(found[best], each, axis) for axis in (0, 1)] for each in found])


def describe_restarts(agreement: Float[np.ndarray, "chains 2"]) -> str:
    """How many agree with the best."""
    agreeing, (rows, cols) = int((agreement.min(1) >= AGREEMENT).sum()), agreement.min(0)
    text = f"{agreeing} of {len(agreement)} restarts found the clusters that are shown"
    if agreeing == len(agreement):
        return text
    return f"Only {text}; agreement falls to {rows:.2f} on rows and {cols:.2f} on columns"


def _findings(
    samples: Samples, posterior: Posterior, history: History, thresholds: Thresholds
) -> list[str]:
    """What is stable and what is not, and lastly what to do."""
    table, n_draws = samples.table, samples.sample_stats["log_joint"].shape[1]
    if samples.not_finite:
        return [
            f"Some draws of {', '.join(samples.not_finite)} are NaN or infinite, so none can be "
            "trusted. Check the model and its kernel."
        ]
    if table["constant"].all():
        return ["Nothing varies between the draws. Check that the sampler moves."]
    if table["rhat"].isna().all():
        return [f"{n_draws} draws per chain are too few to judge. Go on with fit.resume(steps)."]
    predictions_ok, _, on_predictions = _predictions(samples, thresholds)
    rhat = table["rhat"].max()
    shown = "infinite" if rhat > 1e6 else f"{rhat:.3f}"
    on_clusters = (
        f"Clusters are {'' if thresholds.met_by(table) else 'not '}stable: the worst R-hat is "
        f"{shown} (it should be below {thresholds.max_rhat:g}) and the least ESS "
        f"{table[ESS].min(axis=None):.0f} ({thresholds.min_ess:g} are needed)."
    )
    on_clusters += " The labels are a consensus of the chains." * (posterior.consensus is not None)
    return [on_predictions, on_clusters, _next_step(samples, history, thresholds, predictions_ok)]


def _predictions(samples: Samples, thresholds: Thresholds) -> tuple[bool, float, str]:
    """Whether they pass, their relative error, and a sentence on it."""
    if samples.table["rhat"].isna().all() or samples.not_finite:
        return False, math.nan, ""
    if not (x := varying(comparable(samples.predictions), JUDGED_CELLS)).size:
        return True, 0.0, "Predictions are the same in every draw."
    error, unit = float(np.sqrt(np.mean(mcse(x) ** 2 / x.var((0, 1), ddof=1)))), "their posterior"
    if alone := only_predicts(samples.draws.structure, thresholds):
        error, unit = (
            float(np.sqrt(np.mean(mcse(x) ** 2) / samples.value_variance)),
            "a value's predictive",
        )
    text = (
        f"their Monte Carlo error is {error:.1%} of {unit} standard deviation "
        f"(at most {thresholds.max_error:.1%} is allowed)"
    )
    if (ok := error <= thresholds.max_error) and not alone:
        # Many chains that differ can still average to a small error.
        median = np.median(rhat(x[..., ::8]))
        if not (ok := bool(median < thresholds.max_rhat)):
            text += f", but their median R-hat is {median:.3f}"
    return ok, error, f"Predictions are {'' if ok else 'not '}stable: {text}."


def _error_of_restarts(data: Dataset, posterior: Posterior, draws: Draws, chains: int) -> float:
    """An approximation understates the posterior's spread, so the unit is that of a value."""
    cells = watched_cells(data, JUDGED_CELLS)
    means = by_chain(posterior.means(*cells).T, chains).mean(1)
    between, within = means.var(0, ddof=1).mean(), variance_of_values(data, draws)
    return float(np.sqrt(between / chains / (within + between))) if between else 0.0


def _next_step(samples: Samples, history: History, thresholds: Thresholds, predicts: bool) -> str:
    rely = " The predictions can be used as they are." * predicts
    kept, steps = samples.sample_stats["log_joint"].size, int(history.lengths.max())
    if _are_stuck(samples):
        return (
            "Each chain has settled, but in different modes, which more steps will seldom join. "
            f"More chains would average over more modes.{rely}"
        )
    if kept < thresholds.min_ess and 2 * kept <= steps * samples.chains:
        return (
            f"Only {kept} draws were kept, too few for an ESS of {thresholds.min_ess:g}. "
            f"Fit with more chains or a larger min_ess=, which keeps more draws.{rely}"
        )
    ess, rhat = samples.table[ESS].min(axis=None), samples.table["rhat"].max()
    factor = max(thresholds.min_ess / ess, min((rhat - 1) / (thresholds.max_rhat - 1), 100), 2)
    if factor > FAR and steps >= FIRST_CHECK:
        return (
            "The chains are too far apart for a few more steps to join them. More chains would "
            f"steady the predictions; fit.resume() goes on.{rely}"
        )
    more = steps * (2 ** math.ceil(math.log2(factor)) - 1)
    seconds = more * (history.seconds - history.compile_seconds) / len(history.objective)
    wait = f"about {seconds / 60:.0f} minutes" if seconds > 90 else "a minute or so at most"
    return f"Go on with fit.resume({more}), which may be enough, and will take {wait}.{rely}"


def _are_stuck(samples: Samples) -> bool:
    """Each chain agrees with its own other half, while together they clearly do not agree."""
    means = samples.label_free["predictive_mean"]
    alone = max(worst(chain[None])["rhat"] for chain in means)
    return bool(alone < 1.1 and worst(means)["rhat"] > 1.3)
