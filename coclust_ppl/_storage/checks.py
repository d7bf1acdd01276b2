"""That a record's parts agree, so that a bad file fails when it is opened and not in use.

Only what holds for every release's files is checked. Each fault is a ValueError.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from coclust_ppl._data.encoding import Feature

Record = dict[str, Any]

AXES = ("row", "col")
# The settings from which arrays get their sizes.
SIZE = re.compile(r"n_\w+|max_clusters|truncation")
# A size up to this is harmless, and needs no array to bear it out.
SMALL = 256
# The sites and block parameters of our models that cannot be negative.
UNSIGNED = re.compile(
    r"(\w+_)?(precision|concentration|probabilit(y|ies)|rate|budget|noise|sd|labels)(_refined)?"
)


def check(record: Record) -> None:
    """Check a fit's record, or a checkpoint's."""
    shape, own = _data(record["data"]), record["model"]["name"] == "CustomModel"
    arrays = [x for _, x in _leaves(record) if isinstance(x, np.ndarray) and x.size]
    longest = max(SMALL, *shape, *(n for x in arrays for n in x.shape))
    settings = [record["model"]["arguments"]]
    if "posterior" in record:
        n_parts, run = _posterior(record["posterior"], shape, own, longest), record["run"]
        n_chains = _run(run)
        require(bool(samples := record.get("samples")) == bool(run["sampler"]), "samples")
        if samples:
            fitted = _data(samples["data"]) if samples["data"] else shape
            n_draws = _posterior(samples["draws"], fitted, own, longest)
            _samples(samples, n_chains, n_draws, fitted)
        elif record["posterior"]["form"] != "draws":
            require(n_parts == n_chains, "restarts")
        if record["cut"] is not None:
            _cut(record["cut"], shape)
        for name, size in () if own else (record["posterior"].get("settings") or {}).items():
            given = settings[0].get(name) if name.startswith("n_") else None
            require(given in (None, size), name)
        if record["posterior"]["form"] == "conjugate":
            asked = tuple(record["model"]["arguments"][f"n_{axis}_clusters"] for axis in AXES)
            require(record["posterior"]["arrays"]["block_stats"].shape[1:3] == asked, "clusters")
    elif "resume" not in record:
        raise ValueError("it has neither a posterior nor a run")
    if "resume" in record:
        settings += [record["resume"]["used"], record["resume"]["given"]]
        _resume(record["resume"], record["chains"], own)
        if "posterior" in record:
            _continues(record, own)
    for name, x in _leaves(settings if not own else []):
        require(not (SIZE.fullmatch(name) and isinstance(x, int) and x > longest), name)


def _data(data: Record) -> tuple[int, int]:
    """The matrix's shape."""
    for axis, seen in zip(AXES, data["seen"], strict=True):
        require(len(names := _names(data[f"{axis}_names"], f"{axis} names")), f"{axis} names")
        require(_array(seen, "b", (len(names),), f"{axis} names").any(), f"{axis} names")
    shape, categories = (len(data["row_names"]), len(data["col_names"])), data["categories"]
    require(categories is None or len(_names(categories, "categories")), "categories")
    require(_is_count(data["n_observed"], shape[0] * shape[1], 1), "number of entries")
    require(data["mostly_zeros"] in (False, True), "number of entries")
    require(isinstance(data["reason"], str), "choice of family")
    if (coding := data["coding"]) is not None:
        _finite(coding["centres"], shape[1:], "columns' units")
        require(
            (_finite(coding["scales"], shape[1:], "columns' units") > 0).all(), "columns' units"
        )
        _array(coding["types"], "i", shape[1:], "columns' types")
        require(isinstance(coding["levels"], dict), "columns' levels")
        for col, levels in coding["levels"].items():
            require(_is_count(col, shape[1] - 1), "columns' levels")
            _finite(levels, (len(set(levels.tolist())),), "columns' levels")
    if (columns := data["columns"]) is not None:
        require(len(columns) == shape[1], "columns")
        for column in columns:
            _column(*column)
    if (features := data["features"]) is not None:
        for each, size in zip(features, shape, strict=True):
            _features(each, size)
    if "rows" in data:
        _entries(data, shape)
    return shape


def _column(dtype: Any, categories: Any, ordered: Any, spelling: Any = None) -> None:
    require(isinstance(dtype, str) and isinstance(ordered, bool), "columns")
    if categories is not None:
        _names(categories, "columns' categories")
    require(spelling is None or list(map(type, spelling)) == [str, str], "columns")


def _entries(data: Record, shape: tuple[int, int]) -> None:
    values = _array(data["values"], "f", (None,), "values")
    rows, cols = (
        _positions(data[f"{axis}s"], values.shape, size, "entries")
        for axis, size in zip(AXES, shape, strict=True)
    )
    require((np.diff(rows.astype(np.int64) * shape[1] + cols) > 0).all(), "entries")
    require(data["absent"] in ("missing", "zero"), "absent cells")
    zero, holes = data["absent"] == "zero", int(np.isnan(values).sum())
    require(not np.isinf(values).any() and (zero or not holes), "values")
    n_observed = shape[0] * shape[1] - holes if zero else len(values)
    require(data["pairs"] in (None, "ordered", "unordered"), "pairs")
    require(
        shape[0] == shape[1] if data["pairs"] else data["n_observed"] == n_observed,
        "number of entries",
    )
    if data["outliers"] is not None:
        *at, far = data["outliers"]
        for x, size in zip(at, shape, strict=True):
            _positions(x, _finite(far, (None,), "outliers").shape, size, "outliers")
    require(not zero or data["categories"] is None, "absent cells")
    require(isinstance(data["source"], str), "source")
    require(isinstance(data["truth"], dict | None), "truth")


def _features(features: Record, size: int) -> None:
    """Of one axis."""
    n_pattern = _finite(features["pattern"], (size, None), "features").shape[1]
    if (encoding := features["encoding"]) is None:
        require(features["side"] is None and features["imputation"] is None, "features")
        return
    n_terms, width = 0, _finite(features["side"], (size, None), "features").shape[1]
    for column in encoding["features"]:
        hash(column["name"])
        categories, knots = column["categories"], column["knots"]
        if categories is not None or knots is None:
            _names(categories, "features' categories")
        if knots is not None:
            steps = np.diff(_finite(knots, (2, None), "features' knots"))
            require(knots.size and (steps > 0).all(), "features' knots")
        n_terms += Feature(**column).width
    _finite(features["imputation"], (1 + width, n_pattern), "features")
    _finite(encoding["centres"], (n_terms,), "features")
    _finite(encoding["projection"], (n_terms, width), "features")


def _posterior(posterior: Record, shape: tuple[int, int], own: bool, longest: int) -> int:
    """The number of draws or restarts."""
    arrays, effects = posterior["arrays"], posterior["effects"]
    for axis, size in zip(AXES, shape, strict=True):
        for name in (axis, f"{axis}_variance"):
            _finite(effects[name], (size,), "effects", signed=name == axis)
    _finite(np.asarray(effects["shrinkage"]), (2,), "effects", signed=False)
    _finite(np.asarray(effects["level"]), (), "effects", signed=False)
    require(posterior["form"] in ("conjugate", "optima", "draws"), "posterior")
    if posterior["form"] == "optima":
        n, *n_clusters, _ = _finite(arrays["block_stats"], (None,) * 4, "blocks").shape
        for axis, size, k in zip(AXES, shape, n_clusters, strict=True):
            _finite(arrays[f"{axis}_memberships"], (n, size, k), "memberships", signed=False)
            _positions(arrays[f"{axis}_labels"], (n, size), k, "labels")
    elif posterior["form"] == "conjugate":
        n, *n_clusters, _ = _finite(arrays["block_stats"], (None,) * 4, "blocks").shape
        for axis, size, k in zip(AXES, shape, n_clusters, strict=True):
            counts = _finite(arrays[f"{axis}_counts"], (n, size, k), "memberships")
            prior = _finite(arrays[f"{axis}_concentration"], (n, k), "concentrations")
            require((prior > 0).all() and (counts > -1e-6).all(), "memberships")
    else:
        n, n_clusters = _draws(posterior, shape, own), posterior["n_clusters"]
        sizes = [x for name, x in posterior["settings"].items() if re.match("n_|max_", name)]
        require(own or all(x is None or _is_count(x, longest) for x in sizes), "settings")
    require(all(_is_count(k, longest, 1) for k in n_clusters), "numbers of clusters")
    require(len(_positions(posterior["reference"], (None,), n, "draws")), "draws")
    if (consensus := posterior["consensus"]) is not None:
        for labels, size in zip(consensus, shape, strict=True):
            _array(labels, "i", (None,), "consensus")
            require(len(labels) <= size and (abs(labels) <= longest).all(), "consensus")
    return n


def _cut(cut: Record, shape: tuple[int, int]) -> None:
    sizes = []
    for memberships, labels, size in zip(cut["memberships"], cut["labels"], shape, strict=True):
        sizes.append(_finite(memberships, (size, None), "cut", signed=False).shape[1])
        _positions(labels, (size,), sizes[-1], "cut")
    for x in cut["block_params"].values():
        _array(x, "f", (*sizes, *[None] * (np.ndim(x) - 2)), "cut")
    require(all(isinstance(x, np.ndarray) for x in cut["hyperparams"].values()), "cut")


def _draws(posterior: Record, shape: tuple[int, int], own: bool) -> int:
    arrays, dims = posterior["arrays"], posterior["dims"]
    require(arrays and arrays.keys() == dims.keys(), "sites")
    n, sizes = len(next(iter(arrays.values()))), dict(zip(AXES, shape, strict=True))
    for name, x in arrays.items():
        require(isinstance(dims[name], list | tuple), f"site {name!r}")
        _array(x, "biufc" if own else "biuf", (n, *[None] * len(dims[name])), f"site {name!r}")
        require(all(isinstance(dim, str) for dim in dims[name]), f"site {name!r}")
        if not own:
            check_values(name, x)
        # A user's model names its axes as it likes.
        for dim, size in () if own else zip(dims[name], x.shape[1:], strict=True):
            require(sizes.setdefault(dim, size) == size, f"site {name!r}")
    if (raw := posterior["raw"]) is not None:
        require(own and raw.keys() == arrays.keys(), "sites")
        for name, x in arrays.items():
            require(not np.isnan(_array(raw[name], "biufc", x.shape, "sites")).any(), "sites")
    each = zip(AXES, posterior["membership_sites"], shape, posterior["n_clusters"], strict=True)
    for axis, name, size, k in each:
        # A model may leave an axis unclustered.
        most = 1 if name is None else sizes.get(f"{axis}_cluster", sizes.get("block"))
        require(own or k == most, "clusters")
        if name is not None:
            require(arrays[name].shape[1] == size, "memberships")
            require(arrays[name].dtype.kind != "c", "memberships")
            if own and arrays[name].ndim == 2:
                require(0 <= arrays[name].min() <= arrays[name].max() < k, "labels")
            elif name.endswith("labels") and not own:
                _positions(arrays[name], arrays[name].shape, k, "labels")
            require(own or arrays[name].min() >= 0, "memberships")
    return n


def _samples(samples: Record, n_chains: int, n_draws: int, shape: tuple[int, int]) -> None:
    lead = _finite(samples["sample_stats"]["log_joint"], (n_chains, None), "samples").shape
    require(lead[0] * lead[1] == n_draws, "samples")
    rows, cols = samples["cells"]
    for cells, size in zip((rows, cols), shape, strict=True):
        _positions(cells, (len(rows),), size, "monitored cells")
    _array(samples["label_free"]["predictive_mean"], "f", (*lead, len(rows)), "samples")
    _finite(samples["label_free"]["log_joint"], lead, "samples")
    for name, x in (*samples["sample_stats"].items(), *samples["label_free"].items()):
        _array(x, "biuf", (*lead, *[None] * (np.ndim(x) - 2)), "samples")
        require(isinstance(name, str) and x.size, "samples")


def _run(run: Record) -> int:
    """The number of chains."""
    steps, chains = _finite(run["objective"], (None, None), "trace").shape
    require(steps and chains, "trace")
    _positions(run["lengths"], (chains,), steps + 1, "trace")
    _array(run["converged"], "b", (chains,), "trace")
    require(isinstance(run.get("budget"), int | None), "budget")
    require(isinstance(run.get("reason", ""), str), "run")
    require(all(run.get(x, 0) in (False, True) for x in ("chosen", "drops_empty")), "run")
    require(all(run[x] in (False, True) for x in ("interrupted", "sampler")), "run")
    require(_is_count(run["warmup"], 2**62), "warm-up")
    # An interrupted run may be short of its warm-up.
    require(run["lengths"].max() == max(steps - run["warmup"], 0), "trace")
    _call(run, run["options"])
    require(
        all(isinstance(run.get(x, 0), int | float) for x in ("seconds", "compile_seconds")), "times"
    )
    return chains


def _call(call: Record, options: Record) -> None:
    require(isinstance(call["method"], str) and _is_count(call["seed"], 2**63), "method and seed")
    require(isinstance(options, dict) and all(isinstance(x, str) for x in options), "options")
    if (bases := options.get("bases")) is not None:
        _finite(bases["weights"], (3,), "bases", signed=False)
        require(len(bases["each"]) and all(_is_count(n, 2**31) for n in bases["shape"]), "bases")
        for base in bases["each"]:
            *sizes, n_blocks = base["n_labels"]
            require(all(_is_count(n, 2**31) for n in (*sizes, n_blocks)), "bases")
            for axis, size, n in zip(AXES, bases["shape"], sizes, strict=True):
                _positions(base[f"{axis}s"], (size,), n, "bases")
            if n_blocks or base["blocks"] is not None:
                _positions(base["blocks"], tuple(sizes), n_blocks, "bases")


def _resume(resume: Record, chains: list[Record], own: bool) -> None:
    _call(resume, resume["used"])
    require(isinstance(resume["given"], dict), "options")
    require(resume["steps"] is None or _is_count(resume["steps"], 2**62, 1), "steps")
    require(isinstance(chains, list) and chains, "chains")
    kinds = "biufc" if own else "biuf"
    lengths = {len(_array(x, kinds, (None,) * x.ndim, "draws")) for x in resume["draws"].values()}
    for order in resume["orders"].values():
        lengths.add(len(_array(order, "iu", (None,) * order.ndim, "draws' orders")))
        require((np.sort(order) == np.arange(order.shape[-1])).all(), "draws' orders")
    require(len(lengths) <= 1 and sum(lengths) % len(chains) == 0, "draws")
    for chain in chains:
        require(len(_finite(chain["trace"], (None,), "chains' traces")), "chains' traces")
        require(isinstance(chain["kernel"], str) and chain["ready"] in (False, True), "chains")
        require(isinstance(chain["sites"], dict) and isinstance(chain["cache"], dict), "chains")
        require(all(isinstance(name, str) for name in chain["cache"]), "chains")
        for x in (*chain["sites"].values(), *chain["cache"].values()):
            _array(np.asarray(x), kinds, (None,) * np.ndim(x), "chains")
    if not own:
        for name, x in _leaves([resume["draws"], *(chain["sites"] for chain in chains)]):
            check_values(name, x)


def _continues(record: Record, own: bool) -> None:
    """That the chains are those of the run."""
    run, chains = record["run"], record["chains"]
    steps = max(len(chain["trace"]) for chain in chains)
    require(run["objective"].shape == (steps, len(chains)), "chains")
    require(all(record["resume"][x] == run[x] for x in ("method", "seed")), "run")
    # A restart that has stopped keeps its sites as an earlier release or kernel left them.
    wanted = {name for chain in chains for name in chain["sites"]} if run["sampler"] else set()
    if record["posterior"]["form"] == "conjugate" and not run["sampler"]:
        wanted = {"block_stats", *(f"{a}_{x}" for a in AXES for x in ("counts", "concentration"))}
    forms: dict[Any, Any] = {}
    for chain in () if own else chains:
        require(wanted <= chain["sites"].keys(), "chains' sites")
        for name, x in chain["sites"].items():
            form = np.shape(x), np.asarray(x).dtype.kind == "f"
            require(forms.setdefault((chain["version"], name), form) == form, "chains' sites")


def check_values(name: str, x: np.ndarray) -> None:
    """Check the values of one of our models' sites or block parameters."""
    require(not (np.isnan(x).any() or (UNSIGNED.fullmatch(name) and np.any(x < 0))), repr(name))


def _leaves(node: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Each plain value, with the last key above it."""
    if isinstance(node, dict):
        for key, x in node.items():
            yield from _leaves(x, str(key))
    elif isinstance(node, list | tuple):
        for x in node:
            yield from _leaves(x, name)
    else:
        yield name, node


def _array(x: Any, kinds: str, shape: tuple[int | None, ...], what: str) -> np.ndarray:
    """None in ``shape`` is any length."""
    require(isinstance(x, np.ndarray) and x.dtype.kind in kinds and x.ndim == len(shape), what)
    require(all(n in (None, found) for n, found in zip(shape, x.shape, strict=True)), what)
    return x


def _finite(x: Any, shape: tuple[int | None, ...], what: str, signed: bool = True) -> np.ndarray:
    require(np.isfinite(_array(x, "fi", shape, what)).all() and (signed or (x >= 0).all()), what)
    return x


def _names(x: Any, what: str) -> pd.Index:
    require(isinstance(x, pd.Index) and x.is_unique and not x.hasnans, what)
    return x


def _positions(x: Any, shape: tuple[int | None, ...], size: int, what: str) -> np.ndarray:
    require(not _array(x, "iu", shape, what).size or 0 <= x.min() <= x.max() < size, what)
    return x


def _is_count(x: Any, most: int, least: int = 0) -> bool:
    return type(x) is int and least <= x <= most


def require(sound: Any, what: str) -> None:
    if not sound:
        raise ValueError(f"something is wrong with its {what}")
