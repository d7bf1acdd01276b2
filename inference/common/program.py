"""A NumPyro function over entries, and what can be learnt of it by running it.

Its observed site is ``"value"``, inside the plate ``"entry"``. Discrete sites in that plate are
summed out; all others are sampled. A site with ``infer={"redraw": True}`` has no useful gradient,
and is proposed from its prior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import Distribution, Independent
from numpyro.primitives import Messenger

from coclust_ppl.inference.core.numerics import HANDLERS, run_model
from coclust_ppl.inference.structures.base import Dims, Site
from coclust_ppl.models import Entries
from coclust_ppl.models.families.base import Family, Params

# The term of the log joint that has one element for each entry.
ENTRIES = "value"


@dataclass(frozen=True)
class Program:
    """The function with its settings. It is hashable, so the entries and family stay arguments.

    Programs that differ only in ``revision`` are compiled separately. An ensemble ``observes``
    bases in place of entries. If it is ``paddable``, a row's or column's sites bear on its own
    entries alone, so that spare ones change no prediction.
    """

    function: Callable[..., None]
    settings: tuple[tuple[str, Any], ...] = ()
    takes_family: bool = True
    revision: str = ""
    observes: str = "entries"
    paddable: bool = False

    def kwargs(self, entries: Any, family: Any) -> dict[str, Any]:
        """Everything that ``function`` is called with."""
        return {self.observes: entries, **dict(self.settings)} | (
            {"family": family} if self.takes_family else {}
        )

    def __call__(self, entries: Entries, family: Family) -> None:
        with handlers.infer_config(config_fn=_enumeration):
            self.function(**self.kwargs(entries, family))


def probe(program: Program, entries: Any, family: Any) -> dict[str, Site]:
    """The program's sites, found without compiling or allocating anything."""
    sites = {}

    def run(entries: Entries, family: Family) -> None:
        for name, site in run_model(program, entries, family, seed=0)[1].items():
            if site["type"] in ("sample", "deterministic"):
                sites[name] = _describe(site)

    jax.eval_shape(run, entries, family)
    return sites


def trace_at(
    program: Program,
    entries: Any,
    family: Any,
    sites: Params,
    convert: Callable[[dict[str, Any], Any], Any] = lambda site, x: x,
) -> dict[str, Any]:
    """The sample and deterministic sites' records, given what ``convert`` makes the latent ones.

    Per-entry choices that are not given take all their values, each on a leading axis of its own.
    """
    summed: list[str] = []

    def value(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["name"] in sites:
            return convert(site, sites[site["name"]])
        if not is_summed(site):
            return None
        summed.append(site["name"])
        return site["fn"].enumerate_support(expand=False).reshape(-1, *[1] * len(summed))

    trace = run_model(program, entries, family, values=value)[1]
    return {
        name: site for name, site in trace.items() if site["type"] in ("sample", "deterministic")
    }


def log_terms(trace: dict[str, Any], added: Params) -> dict[str, Float[Array, "..."]]:
    """Each site's log densities, element by element, with any ``added`` to them.

    All the sites in the plate ``"entry"`` make one term, ``ENTRIES``, with one element for each
    entry and the choices summed out.
    """
    terms = _site_logs(trace, added)
    by_entry = [terms.pop(name) for name in [*terms] if is_per_entry(trace[name])]
    return terms | ({ENTRIES: _summed_out(by_entry)} if by_entry else {})


def log_densities(trace: dict[str, Any]) -> dict[str, Float[Array, ""]]:
    """The terms of the log joint, by site. Choices that are summed out count under ``"value"``."""
    logs = _site_logs(trace, {})
    mixed = [
        logs.pop(name) for name in [*logs] if is_per_entry(trace[name]) and logs[name].ndim > 1
    ]
    if mixed:
        logs["value"] = logs.get("value", 0) + _summed_out(mixed)
    return {name: x.sum() for name, x in logs.items()}


def _site_logs(trace: dict[str, Any], added: Params) -> dict[str, Float[Array, "..."]]:
    """In the plate ``"entry"``, the only axes are those of the entries and of their choices."""
    found = {}
    for name, site in trace.items():
        if site["type"] == "sample":
            distribution = site["fn"] if is_per_entry(site) else elementwise(site["fn"])
            logs = jnp.asarray(distribution.log_prob(site["value"]), float)
            logs = logs if site["scale"] is None else logs * site["scale"]
            found[name] = logs + added.get(name, 0)
            if is_per_entry(site):
                plates = site["cond_indep_stack"]
                found[name] = found[name].sum([x.dim for x in plates if x.name != "entry"])
    return found


def _summed_out(logs: list[Float[Array, "... entries"]]) -> Float[Array, " entries"]:
    joint = sum(logs[1:], logs[0])
    return joint if joint.ndim == 1 else logsumexp(joint.reshape(-1, joint.shape[-1]), 0)


def elementwise(distribution: Distribution) -> Distribution:
    """Without any ``to_event``, so that each element has its own log density."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution


def entry_mixture(
    program: Program,
    entries: Entries,
    family: Family,
    draw: Params,
    key: Array,
    summed: bool = True,
) -> tuple[Float[Array, "... cells"], Distribution]:
    """Each entry's distribution given one draw: log weights and components, on leading axes.

    Unless they are ``summed``, the entries' choices are drawn, and there is one component.
    """
    with HANDLERS, _Conditional(draw, key, summed) as conditional:
        program(entries, family)
    log_weights, distribution = conditional.log_weights, conditional.distribution
    return log_weights + jnp.zeros(distribution.batch_shape), distribution


class _Conditional(Messenger):
    """Substitutes a draw, enumerates per-entry choices, and draws the rest from the prior."""

    def __init__(self, draw: Params, key: Array, summed: bool) -> None:
        super().__init__()
        self.draw, self.key, self.summed, self.depth = draw, key, summed, 0
        self.log_weights: Any = 0.0
        self.distribution: Any = None

    def __enter__(self) -> "_Conditional":
        super().__enter__()
        return self

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample" or msg["is_observed"]:
            return
        distribution, value = msg["fn"], self.draw.get(msg["name"])
        if msg["name"] == "value":
            self.distribution, msg["value"] = distribution, jnp.zeros(())
        elif self.summed and is_summed(msg):
            self.depth += 1
            msg["value"] = distribution.enumerate_support(expand=False).reshape(
                -1, *[1] * self.depth
            )
            self.log_weights += distribution.log_prob(msg["value"])
        elif value is not None and value.shape == distribution.shape(msg["kwargs"]["sample_shape"]):
            msg["value"] = value
        else:
            # Rows and columns beyond the draw's were never seen, and follow the prior.
            self.key, key = jax.random.split(self.key)
            fresh = distribution.sample(key, msg["kwargs"]["sample_shape"])
            known = None if value is None else tuple(map(slice, value.shape))
            msg["value"] = (
                fresh if value is None else fresh.at[known].set(value.astype(fresh.dtype))
            )


def run_summed(program: Program, entries: Entries, family: Family, dims: Dims) -> None:
    """The program with its per-entry choices summed out, and its sites' axes named by ``dims``."""
    # JAX remembers how it converted an array, and the caller's precision may not be ours.
    entries, family = jax.tree.map(lambda x: jnp.asarray(np.array(x)), (entries, family))
    with HANDLERS, _Summing(dims):
        program(entries, family)


class _Summing(Messenger):
    """Hides per-entry choices from outer handlers, which see each value drawn from a mixture."""

    def __init__(self, dims: Dims) -> None:
        super().__init__()
        self.dims, self.depth = dims, 0
        self.log_weights: Any = 0.0

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] not in ("sample", "deterministic"):
            return
        if msg["name"] in self.dims:
            # ArviZ names a site's axes by its plates, and then by these.
            named = {"event_dims": list(self.dims[msg["name"]])}
            msg.update(cond_indep_stack=[], infer=msg.get("infer", {}) | named)
        elif msg["name"] == "value" and self.depth:
            msg["fn"] = _Mixture(self.log_weights, msg["fn"])
        elif not msg.get("is_observed") and is_summed(msg):
            self.depth += 1
            options = msg["fn"].enumerate_support(expand=False).reshape(-1, *[1] * self.depth)
            msg.update(value=options, stop=True)
            self.log_weights += msg["fn"].log_prob(options)
        elif msg["type"] == "deterministic":
            msg["stop"] = True


class _Mixture(Distribution):
    """Of observed values, over the leading axes of ``components``."""

    def __init__(self, log_weights: Float[Array, "... cells"], components: Distribution) -> None:
        self.log_weights, self.components = log_weights, components
        super().__init__(components.batch_shape[-1:], validate_args=False)

    @property
    def support(self) -> Any:
        return self.components.support

    def log_prob(self, value: Array) -> Float[Array, " cells"]:
        logs = self.log_weights + self.components.log_prob(value)
        return logsumexp(logs.reshape(-1, logs.shape[-1]), 0)


def _enumeration(site: dict[str, Any]) -> dict[str, Any]:
    if site["type"] != "sample" or site["name"] == "value" or not site["fn"].has_enumerate_support:
        return {}
    # A row's label reaches entries by indexing, which enumeration would get silently wrong.
    return {"enumerate": "parallel" if is_per_entry(site) else None}


def is_summed(site: dict[str, Any]) -> bool:
    """Whether a latent site is a per-entry choice."""
    return bool(_enumeration(site).get("enumerate"))


def is_per_entry(site: dict[str, Any]) -> bool:
    """Whether a site is in the plate ``"entry"``."""
    return any(frame.name == "entry" for frame in site["cond_indep_stack"])


def _describe(site: dict[str, Any]) -> Site:
    shape, distribution = (
        jnp.shape(site["value"]),
        site.get("fn") if site["type"] == "sample" else None,
    )
    by_dim = {frame.dim: frame.name for frame in site.get("cond_indep_stack", [])}
    n_batch = len(shape) - distribution.event_dim if distribution else min(len(by_dim), len(shape))
    plates = tuple(by_dim.get(axis - n_batch) for axis in range(len(shape)))
    if distribution is None:
        return Site(shape, plates, False, False, False, 0)
    latent = site["name"] != "value" and not site["is_observed"]
    options = (
        len(elementwise(distribution).enumerate_support(expand=False))
        if latent and distribution.has_enumerate_support
        else 0
    )
    redrawn = latent and bool(site["infer"].get("redraw"))
    return Site(
        shape, plates, True, not latent, bool(distribution.support.is_discrete), options, redrawn
    )
