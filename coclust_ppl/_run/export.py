"""A posterior as the groups of labelled arrays that ArviZ takes."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from coclust_ppl._run import arviz
from coclust_ppl._run.samples import Samples, by_chain
from coclust_ppl._run.target import Observations, Target
from coclust_ppl._util import require_memory
from coclust_ppl.inference.common.prior import prior_draws
from coclust_ppl.inference.common.symmetry import Evaluated
from coclust_ppl.inference.structures.base import REFINED, Values

# xarray reads times back as nanoseconds, which reach no further.
YEARS = range(1678, 2262)
PRIOR_DRAWS = 500


def export(
    samples: Samples,
    observed: Observations,
    attrs: dict[str, str],
    log_likelihood: bool,
    posterior_predictive: bool,
    keep_empty: bool,
    by_entry: Values,
    prior: Target | None = None,
) -> Any:
    """An InferenceData for ArviZ 0.x, and a DataTree for 1.x. ``prior`` adds that one's groups."""
    import xarray

    data, draws, chains = samples.data, samples.draws, samples.chains
    coords: dict[str, Any] = {
        "row": _labels(data.schema.row_names),
        "col": _labels(data.schema.col_names),
    }
    cells = zip(*samples.cells, strict=True)
    coords["cell"] = [
        _text(f"{data.schema.row_names[r]}, {data.schema.col_names[c]}") for r, c in cells
    ]
    if data.family.n_levels:
        coords["level"] = _labels(data.schema.levels)
    dims = draws.structure.dims | {"predictive_mean": ("cell",), "value": ("entry",)}
    for name, x in by_entry.items():
        axes = enumerate(x.shape[1:])
        dims[name] = tuple("entry" if n == len(observed) else f"{name}_dim_{i}" for i, n in axes)

    def group(values: Values, leading: tuple[str, ...] = ("chain", "draw")) -> Any:
        variables = {name: ((*leading, *dims.get(name, ())), x) for name, x in values.items()}
        dataset = xarray.Dataset(variables, attrs={"inference_library": "coclust-ppl"} | attrs)
        labels = {dim: coords.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()}
        return dataset.assign_coords(labels).copy(deep=True)

    sites = draws.values
    if not keep_empty:
        # An ensemble's refined sites are not aligned, and nearly all of empty components.
        sites = {name: x for name, x in sites.items() if not name.endswith(REFINED)}
        sites = replace(draws.structure, dims={name: dims[name] for name in sites}).trimmed(sites)
    sites = {name: by_chain(x, chains) for name, x in (sites | by_entry).items()}
    means = data.schema.in_units(samples.label_free["predictive_mean"], samples.cells[1])
    groups = {"posterior": group(sites | samples.label_free | {"predictive_mean": means})}
    if samples.sample_stats:
        stats = {
            "lp" if name == "log_joint" else name: x for name, x in samples.sample_stats.items()
        }
        groups["sample_stats"] = group(stats)

    pointwise = log_likelihood + posterior_predictive
    if pointwise or prior or observed.are_listed:
        n_bytes = 24 * pointwise * len(observed) * len(draws)
        require_memory(
            n_bytes, "A value for every entry and draw", "Fit with fewer steps or chains."
        )
        values, where = observed.values([coords["row"], coords["col"]])
        where_by_entry = {name: ("entry", x) for name, x in where.items()}
        groups["observed_data"] = group({"value": values}, ()).assign_coords(where_by_entry)
    if log_likelihood:
        groups["log_likelihood"] = group(
            {"value": by_chain(observed.log_likelihood(draws), chains)}
        )
    if posterior_predictive:
        groups["posterior_predictive"] = group(
            {"value": by_chain(observed.simulate(draws), chains)}
        )

    if prior:
        drawn, values = _from_the_prior(prior, samples)
        if not keep_empty:
            drawn = replace(draws.structure, dims={name: dims[name] for name in drawn}).trimmed(
                drawn
            )
        groups["prior"] = group({name: x[None] for name, x in drawn.items()})
        groups["prior_predictive"] = group({"value": values[None]})
        logs = {name: (("chain", "draw"), x) for name, x in _log_prior(prior, samples).items()}
        groups["log_prior"] = group(samples.label_free)[["chain", "draw"]].assign(logs)
    return arviz.inference_data(groups)


def _from_the_prior(target: Target, samples: Samples) -> tuple[Values, np.ndarray]:
    """Draws of the kept sites, and of the observed cells in the data's units."""
    data, entries = target.dataset, replace(target.entries(), values=None)
    n_bytes = 24 * PRIOR_DRAWS * (data.n_observed + target.size)
    require_memory(n_bytes, "Drawing every entry from the prior", "Fit a part of the matrix.")
    keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS)
    drawn = prior_draws(samples.draws.program, entries, data.family, keys, target.kept)
    values = data.schema.decode(drawn["value"].astype(float), np.asarray(entries.cols))
    return {name: drawn[name] for name in target.kept}, values


def _log_prior(target: Target, samples: Samples) -> Values:
    """Of each latent site, apart from those whose prior depends on numbers that are arbitrary."""
    draws = samples.draws
    terms = Evaluated(draws.program, target.entries(), draws.family).terms(
        draws.raw or draws.values
    )
    names = (terms.keys() & draws.values.keys()) - {*draws.structure.ordered_sites}
    return {name: by_chain(terms[name], samples.chains) for name in sorted(names)}


def _labels(names: pd.Index) -> np.ndarray:
    """Names in a form that netCDF can store. It has no time zones, so such times become text."""
    kind = names.dtype.kind if isinstance(names.dtype, np.dtype) else "O"
    if kind in "iuf" or (kind == "M" and names.year.isin(YEARS).all()):
        return names.to_numpy()
    return np.array([_text(name) for name in names], object)


def _text(name: Any) -> str:
    """HDF5's strings are UTF-8, and end at a null."""
    return str(name).replace("\0", "\\0").encode(errors="backslashreplace").decode()
