"""From a saved file to a fit."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from coclust_ppl import _storage
from coclust_ppl._results import records
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.diagnostics import Thresholds
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.target import Target
from coclust_ppl._storage import Record, rebuilt
from coclust_ppl._storage.checks import require
from coclust_ppl._util import subclass_named
from coclust_ppl._zoo.base import Model
from coclust_ppl._zoo.custom import CustomModel
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.models.errors import InputError


def load(path: str | os.PathLike[str], model: CustomModel | None = None) -> Fit:
    """Open a file written by :meth:`Fit.save`, or a checkpoint. Nothing in the file is executed.

    Parameters
    ----------
    path : path
        A file written by :meth:`Fit.save`, or a checkpoint.
    model : CustomModel, optional
        A file holds no code, so the fit of a :class:`CustomModel` needs that model again. A
        function that gives the saved draws another log joint is refused.

    Returns
    -------
    Fit
    """
    if model is not None and not isinstance(model, CustomModel):
        raise InputError(f"model is only for the fit of a CustomModel; got {model!r}.")
    record = records.read(path := Path(path).expanduser())
    with _storage.reading(path):
        fitted, history = _model(record["model"], model), records.as_history(record)
        data = records.as_data(record["data"], records.as_family(record["family"]))
        fitted._refresh(data)
        if "posterior" in record:
            declared, samples = fitted._declaration, record.get("samples")
            posterior = records.as_posterior(record["posterior"], declared, data)
            fit = Fit(
                fitted,
                data,
                posterior,
                history,
                records.as_samples(samples, declared, data) if samples else None,
                records.as_cut(record["cut"]),
            )
        else:
            request = replace(Request.after(history), paused=True)
            fit = fitted._answer(data, Runner(request, data.local("load")))
        _try_out(fit)
        if (saved := record["log_joint"]) is not None:
            _require_same_function(saved, fit)
        return _from_raw_draws(fit) if fitted._declaration.users else fit


def _require_same_function(saved: Float[np.ndarray, " some"], fit: Fit) -> None:
    found: Any = fit._log_joint()
    if not np.allclose(found, saved, rtol=1e-6, atol=1e-6, equal_nan=True):
        i = np.argmax(np.abs(found - saved))
        raise InputError(
            f"The function of {fit.model!r} is not the one that was fitted: it gives a saved draw "
            f"the log joint {found[i]:.8g}, where that one gave {saved[i]:.8g}. Restore the "
            "function and the globals that it reads, or fit again."
        )


def _from_raw_draws(fit: Fit) -> Fit:
    """A file that holds only aligned draws has the permutations that give the raw ones."""
    draws: Any = fit._posterior
    if not (orders := fit._history.orders) or fit._samples is None:
        return fit
    raw = draws.structure.renumber(draws.values, draws.structure.inverse(orders))
    draws = replace(draws, raw=raw)
    return replace(fit, _posterior=draws, _samples=replace(fit._samples, draws=draws))


def _try_out(fit: Fit) -> None:
    """A file whose parts do not fit together fails here, and not at its first use."""
    own = isinstance(fit.model, CustomModel)
    require(own or fit.method in fit.model.methods, "method")
    with rebuilt.as_damage():
        Thresholds.of(fit._history)
    pairs: list[Any] = [(fit._posterior, fit._data)]
    pairs += [(fit._samples.draws, fit._samples.data)] if fit._samples else []
    for draws, data in pairs:
        rebuilt.check_posterior(draws, data)
        if isinstance(draws, Draws):
            hash(draws.program)
            # Predictions would take a site that is missing or misshapen from the prior.
            sites = Target(fit.model._declaration._replace(program=draws.program), data).probed
            for name, site in sites.items():
                if site.sampled and not (site.observed or site.per_entry):
                    x = draws.values[name]
                    if (found := x.shape[1:]) != site.shape:
                        raise ValueError(f"its site {name!r} has shape {found}, not {site.shape}")
                    kinds = "biuf" if site.discrete else "f"
                    require(x.dtype.kind in kinds and not np.isnan(x).any(), f"site {name!r}")
            if own:
                # Only the user's function knows which types and values it can take.
                draws.means(*np.zeros((2, 1), int))
    _ = fit.row_labels, fit.col_labels, fit.block_params


def _model(record: Record, supplied: Model | None) -> Model:
    name, arguments = record["name"], dict(record["arguments"])
    kind = subclass_named(Model, name, own=False) or subclass_named(Model, name, own=True)
    if kind is None:
        raise InputError(f"The saved fit uses {name}, which is unknown here. Upgrade coclust-ppl.")
    if isinstance(arguments.get("family"), dict):
        arguments["family"] = records.as_family(arguments["family"])
    return kind._from_arguments(arguments, supplied)
