"""The frozen reader of format 1. It describes old files, so it never follows the package's code.

Format 1 is a tree of ``{"type": tag, "fields": {...}}`` records, in which each chain's state is a
list of arrays. Here the tags become plain dicts, and the arrays get their names.
"""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from coclust_ppl._storage.archive import index_of

Node = dict[str, Any]
Arrays = dict[str, np.ndarray]

TAG = "$tag"
AXES = ("row", "col")
FAMILIES = ("Gaussian", "Bernoulli", "Categorical", "Poisson", "Residual")
# Marks an array that states no longer hold.
TEMPERATURE = "temperature"


def read(
    tree: Node, array: Callable[[str], np.ndarray], parameter_names: Callable[[Node], list[str]]
) -> Node:
    """The record of a fit or a checkpoint."""
    top = _decode(tree, array)
    is_fit = {"Fit": True, "Checkpoint": False}[top[TAG]]
    data = top["_data" if is_fit else "data"]
    record: Node = {
        "model": _model(top["model"]),
        "family": _family(data["family"]),
        "data": _data(data),
    }
    run_state = top["_history"].get("bookmark") if is_fit else top["bookmark"]
    if is_fit:
        history, samples = top["_history"], top.get("_samples")
        record["posterior"] = _posterior(top["_posterior"])
        record["run"] = {name: x for name, x in history.items() if name not in (TAG, "bookmark")}
        record["run"]["options"] = _options(history["options"])
        if samples:
            extended = samples["data"]["seen"][0] is not data["seen"][0]
            record["samples"] = {
                "data": _data(samples["data"]) if extended else None,
                "draws": _posterior(samples["draws"]),
                "sample_stats": samples["stats"],
                "cells": samples["cells"],
                "label_free": samples["label_free"],
            }
    if run_state:
        used = _options(run_state["used"])
        if is_fit and "warmup" in used:
            used["warmup"] = top["_history"]["warmup"]
        draws = [chain["draws"] for chain in run_state["chains"]]
        record["resume"] = {
            **{name: run_state[name] for name in ("method", "seed", "steps")},
            "given": {
                name: dict(x) if isinstance(x, list) else x
                for name, x in run_state["given"].items()
            },
            "used": used,
            "draws": {name: np.concatenate([x[name] for x in draws]) for name in draws[0]},
            "orders": {},
        }
        names = parameter_names(record["family"])
        record["chains"] = [_chain(chain, record, sorted(names)) for chain in run_state["chains"]]
        if run_state["method"] == "svi" and is_fit:
            # A restart has no draws of its own, so one from its approximation stands in.
            arrays = record["posterior"]["arrays"]
            for i, chain in enumerate(chains := record["chains"]):
                chain["sites"] = {name: x[i * len(x) // len(chains)] for name, x in arrays.items()}
    return record


def _decode(node: Any, array: Callable[[str], np.ndarray]) -> Any:
    match node:
        case list():
            return [_decode(item, array) for item in node]
        case {"array": number}:
            return array(f"{number}.npy")
        case {"index": names, "name": name, "dtype": dtype}:
            return index_of(*_decode([names, name, dtype], array))
        case {"date": text, "kind": "period", "freq": frequency}:
            return pd.Period(text, frequency)
        case {"date": text, "kind": kind}:
            return pd.Timestamp(text) if kind == "time" else datetime.date.fromisoformat(text)
        case {"function": name} | {"own": name}:
            return name
        case {"chain": parts}:
            return dict(
                zip(("state", "trace", "draws", "ready"), _decode(parts, array), strict=True)
            )
        case {"dict": items}:
            return {name: _decode(item, array) for name, item in items.items()}
        case {"tuple": items}:
            return tuple(_decode(items, array))
        case {"list": items}:
            return _decode(items, array)
        case {"type": tag, "fields": fields}:
            return {TAG: tag} | _decode({"dict": fields}, array)
    return node


def _fields(node: Node) -> Node:
    return {name: x for name, x in node.items() if name != TAG}


def _family(node: Node) -> Node:
    own = node[TAG] not in FAMILIES
    name = node[TAG].removeprefix("family ") if own else node[TAG].lower()
    return {"name": name, "own": own, "settings": _fields(node)}


def _model(node: Node) -> Node:
    arguments = _fields(node)
    if isinstance(arguments.get("family"), dict):
        arguments["family"] = _family(arguments["family"])
    return {"name": node[TAG], "arguments": arguments}


def _data(node: Node) -> Node:
    names = "row_names", "col_names", "categories", "n_observed", "seen", "mostly_zeros"
    data = {name: node[name] for name in names}
    if matrix := node["matrix"]:
        data |= {name: matrix[f"_{name}"] for name in ("rows", "cols", "values", "source")}
        data |= {"absent": matrix["absent"], "truth": matrix.get("truth")}
    return data


def _options(options: Node) -> Node:
    if (bases := options.get("bases")) is None:
        return dict(options)
    return options | {"bases": _fields(bases) | {"each": [_fields(x) for x in bases["each"]]}}


def _posterior(node: Node) -> Node:
    margins = node["margins"]
    effects = {name: margins[name] for name in ("shrinkage", "level")}
    for axis in AXES:
        effects |= {axis: margins["effects"][axis], f"{axis}_variance": margins["doubts"][axis]}
    shared = {"reference": node["shown"], "effects": effects}
    if node[TAG] == "Draws":
        sites = node["sites"]
        return shared | {
            "form": "draws",
            "arrays": node["values"],
            "dims": sites["dims"],
            "settings": dict(node["program"]["settings"]),
            "membership_sites": sites["memberships"],
            "n_clusters": sites["n_clusters"],
        }
    arrays, family = {"block_stats": node["blocks"]["stats"]}, node["blocks"]["family"]
    for axis in AXES:
        arrays |= {f"{axis}_{name}": x for name, x in _fields(node[f"{axis}s"]).items()}
    # A family's fields, which include its shared parameters, each hold one value for every part.
    return shared | {"form": "conjugate", "arrays": _fields(family) | arrays}


def _chain(chain: Node, record: Node, parameters: list[str]) -> Node:
    kernel, names = _layout(record, parameters, len(chain["state"]))
    cache = {
        n: x for n, x in zip(names, chain["state"], strict=True) if not n.endswith(TEMPERATURE)
    }
    sites = SITES[kernel]({name.removeprefix("inner."): x for name, x in cache.items()}, record)
    if kernel.startswith("numpyro"):
        cache = {}
        sites = {
            name: x[-1]
            for name, x in chain["draws"].items()
            if name not in ("log_joint", "diverging")
        }
    return {"sites": sites, "cache": cache, "kernel": kernel, "version": 1} | {
        n: chain[n] for n in ("trace", "ready")
    }


def _layout(record: Node, parameters: list[str], n_arrays: int) -> tuple[str, list[str]]:
    """The kernel's name, and those of its state's arrays."""
    model, method = record["model"]["name"], record["resume"]["method"]
    settings, arguments = record["family"]["settings"], record["model"]["arguments"]
    wrapped = ["seed", TEMPERATURE] if model in ("DPCCE", "MPCCE") or method == "rjmcmc" else []
    if method in ("mcmc", "svi"):
        own = map(str, range(n_arrays - len(wrapped) - 1))
        return f"numpyro-{method}", [*own, TEMPERATURE, *wrapped]
    if model in ("BCC", "RBC"):
        traced = [
            name for name, x in settings.items() if not isinstance(x, int | str | tuple | None)
        ]
        names = [f"{axis}s.{part}" for axis in AXES for part in ("counts", "concentration")]
        n_family = n_arrays - 7 - (len(parameters) + 4) * (method == "gibbs")
        if n_family != len(traced):
            # A user's field held NumPy integers or several arrays, so only the sites can be used.
            traced = [*map(str, range(n_family))]
        names += [*_within("blocks.family", traced), "blocks.stats"]
        if method != "gibbs":
            return "bcc-cavi", [*names, TEMPERATURE, "hold"]
        sites = _within("sites", sorted([*parameters, "row_weights", "col_weights"]))
        return "bcc-gibbs", ["row_choice", "col_choice", *names, *sites, TEMPERATURE, "hold"]
    if model == "BOSC":
        names = [
            "bits.0",
            "bits.1",
            "logits",
            *_within("params", parameters),
            "gains",
            "sweeps",
            TEMPERATURE,
        ]
        if method == "gibbs":
            return "bosc-gibbs", names
        states = ["last", *(f"samples.{i}" for i in range(n_arrays // len(names) - 1))]
        return "bosc-gibbs-em", [
            *(n for x in states for n in _within(x, names)),
            TEMPERATURE,
            "begun",
        ]
    if model == "DPCC":
        names = [
            "labels.0",
            "labels.1",
            "stats",
            "alphas",
            "log_weights",
            *_within("params", parameters),
        ]
        return "dpcc-blocked-gibbs", [*names, "sweeps", TEMPERATURE]
    if model == "DPCCE":
        names = ["labels.0", "labels.1", "alphas", "log_weights", TEMPERATURE]
        return "dpcce-collapsed-gibbs", [*_within("inner", names), *wrapped]
    if method == "rjmcmc":
        names = _within("cuts", ["axis", "position", "time", "ends", "walls"])
        names += ["positions.0", "positions.1", "stats", "budget", TEMPERATURE]
        return "mondrian-rjmcmc", [*_within("inner", names), *wrapped]
    n_levels, parts = (
        len(settings.get("levels", ())),
        ["labels", "bias", "precision", "bias_precision"],
    )
    parts += ["slopes", "weights"] * bool(arguments["n_features"])
    names = [
        "offset",
        "standard_mean",
        "layer_precision",
        *(f"{a}_{x}" for a in AXES for x in parts),
    ]
    names += ["noise_precision"] * (n_levels != 2) + ["gaps"] * (n_levels > 3)
    return "additive-gibbs", [*_within("sites", sorted(names)), "latent", "residual", TEMPERATURE]


def _within(field: str, names: list[str]) -> list[str]:
    return [f"{field}.{name}" for name in names]


def _under(field: str, state: Arrays) -> Arrays:
    return {n.removeprefix(f"{field}."): x for n, x in state.items() if n.startswith(f"{field}.")}


def _conjugate_sites(state: Arrays, record: Node) -> Arrays:
    sites = _under("blocks.family", state) | {"block_stats": state["blocks.stats"]}
    for axis in AXES:
        sites |= {f"{axis}_{name}": x for name, x in _under(f"{axis}s", state).items()}
    return sites


def _mixed_membership_sites(state: Arrays, record: Node) -> Arrays:
    """The entries' choices were held by row and then by level, if the family had levels."""
    data, sites = record["data"], _conjugate_sites(state, record) | _under("sites", state)
    if "rows" not in data:
        return sites
    rows, values = data["rows"], data["values"]
    if data["absent"] == "zero":
        shape = len(data["row_names"]), len(data["col_names"])
        if shape[0] * shape[1] > state["row_choice"].size + len(values):
            raise ValueError("its chains hold fewer choices than it has entries")
        dense = np.zeros(shape)
        dense[rows, data["cols"]] = values
        rows, values = np.nonzero(~np.isnan(dense))[0], dense[~np.isnan(dense)]
    at = np.argsort(np.lexsort((values * ("levels" in record["family"]["settings"]), rows)))
    return sites | {f"{axis}_choice": state[f"{axis}_choice"][at] for axis in AXES}


def _overlap_sites(state: Arrays, record: Node) -> Arrays:
    state = _under("last", state) or state
    sites = {name: x[:-1] for name, x in _under("params", state).items()}
    sites |= {f"background_{name}": x[-1] for name, x in _under("params", state).items()}
    for i, axis in enumerate(AXES):
        bits = np.unpackbits(state[f"bits.{i}"], -1, len(state["gains"]), "little")
        rate = np.exp(-np.logaddexp(0, -state["logits"][i]))
        sites |= {f"{axis}_bits": bits.astype(bool), f"{axis}_rate": rate}
    return sites


def _dirichlet_process_sites(state: Arrays, record: Node) -> Arrays:
    sites = _under("params", state)
    for i, axis in enumerate(AXES):
        sites[f"{axis}_labels"] = state[f"labels.{i}"]
        sites[f"{axis}_weights"] = np.exp(state["log_weights"][i])
        sites[f"{axis}_concentration"] = state["alphas"][i]
    return sites


def _mondrian_sites(state: Arrays, record: Node) -> Arrays:
    walls = [state[f"cuts.{part}"][state["cuts.walls"]] for part in ("position", "time")]
    sites = {f"{axis}_position": state[f"positions.{i}"] for i, axis in enumerate(AXES)}
    return sites | {"partition": np.stack(walls, -1), "budget": state["budget"]}


SITES: dict[str, Callable[[Arrays, Node], Arrays]] = {
    "bcc-cavi": _conjugate_sites,
    "bcc-gibbs": _mixed_membership_sites,
    "bosc-gibbs": _overlap_sites,
    "bosc-gibbs-em": _overlap_sites,
    "dpcc-blocked-gibbs": _dirichlet_process_sites,
    "dpcce-collapsed-gibbs": _dirichlet_process_sites,
    "mondrian-rjmcmc": _mondrian_sites,
    "additive-gibbs": lambda state, _: _under("sites", state),
    # NumPyro's own states are opaque, so the last draw stands for a chain's position.
    "numpyro-mcmc": lambda *_: {},
    "numpyro-svi": lambda *_: {},
}
