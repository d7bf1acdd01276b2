"""The parts of a fit to and from the plain records that are saved. Each pair is an inverse."""

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coclust_ppl import _storage
from coclust_ppl._data.columns import Coding
from coclust_ppl._data.convert import Column
from coclust_ppl._data.dataset import Dataset, texts_of
from coclust_ppl._data.encoding import Encoding, Feature
from coclust_ppl._data.features import Features
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.schema import Schema
from coclust_ppl._data.simulation import Simulation
from coclust_ppl._run.history import History
from coclust_ppl._run.samples import Samples
from coclust_ppl._run.target import Declaration
from coclust_ppl._storage import Record, rebuilt
from coclust_ppl._util import subclass_named
from coclust_ppl.inference.bcc.posterior import Mixture
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.core.driver import Chain, Position
from coclust_ppl.inference.core.statistics import Effects
from coclust_ppl.inference.core.variates import parameter_names
from coclust_ppl.inference.dpcc.optima import Optima
from coclust_ppl.inference.structures.base import Clustering
from coclust_ppl.models import Base, Bases
from coclust_ppl.models.errors import InputError
from coclust_ppl.models.families import ByColumn, Family

# The parts of a history that are saved under ``resume``.
STATE = "steps", "given", "draws", "orders"
CUT = "memberships", "block_params", "hyperparams", "labels"


def read(path: Path) -> Record:
    """A file's record, in the latest format."""
    return _storage.read(path, lambda family: parameter_names(as_family(family)))


def defaults(kind: Any) -> Record:
    """Those of a model's or a family's fields that have one."""
    return {
        x.name: x.default for x in dataclasses.fields(kind) if x.default is not dataclasses.MISSING
    }


def of_family(family: Family) -> Record:
    kind = type(family)
    own = not kind.__module__.startswith("coclust_ppl.")
    return {
        "name": kind.__name__ if own else kind.__name__.lower(),
        "own": own,
        "settings": _nested(_fields(family), Family, of_family)
        if isinstance(family, ByColumn)
        else _fields(family),
    }


def as_family(record: Record) -> Family:
    name, own = record["name"], record["own"]
    if (kind := subclass_named(Family, name, own)) is None:
        fix = "Define or import its class first" if own else "Upgrade coclust-ppl"
        raise InputError(f"The saved fit uses family {name}, which is unknown here. {fix}.")
    settings = defaults(kind) | record["settings"]
    if issubclass(kind, ByColumn):
        settings = _nested(settings, dict, as_family)
    if not own:
        settings = rebuilt.checked_settings(kind, settings)
    # The constructor would undo what binding to the data has set.
    return kind._unflatten(((), tuple(settings.items())), ())


def _nested(settings: Record, kind: type, convert: Any) -> Record:
    """A ``ByColumn``'s settings, with the families in them converted."""

    def one(x: Any) -> Any:
        return convert(x) if isinstance(x, kind) else x

    columns = {name: one(x) for name, x in settings["columns"].items()}
    parts = tuple(map(one, settings["_parts"]))
    return settings | {"columns": columns, "default": one(settings["default"]), "_parts": parts}


def of_data(data: Dataset) -> Record:
    record = {name: getattr(data.schema, name) for name in ("row_names", "col_names", "categories")}
    record |= {name: getattr(data, name) for name in ("n_observed", "seen", "mostly_zeros")}
    record |= {"outliers": data.outliers, "pairs": data.pairs}
    record |= {
        "coding": data.schema.coding and _fields(data.schema.coding),
        "reason": data.schema.reason,
    }
    record["features"] = data.features and [_of_features(x) for x in data.features]
    if (matrix := data.matrix) is not None:
        record["columns"] = matrix._columns and [_of_column(x) for x in matrix._columns]
        record |= {
            name: getattr(matrix, f"_{name}") for name in ("rows", "cols", "values", "source")
        }
        record |= {"absent": matrix.absent, "truth": getattr(matrix, "truth", None)}
    return record


def as_data(record: Record, family: Family) -> Dataset:
    names, categories, matrix = (
        (record["row_names"], record["col_names"]),
        record["categories"],
        None,
    )
    if "rows" in record:
        parts = [record["rows"], record["cols"], record["values"], *names, categories]
        parts += [record["absent"], record["source"]]
        parts.append(tuple(map(_as_column, record["columns"] or ())) or None)
        matrix = (
            Matrix(*parts) if record["truth"] is None else Simulation(*[*parts, record["truth"]])
        )
    texts = texts_of(matrix, len(names[1]), categories)
    coding = Coding(**record["coding"]) if record["coding"] else None
    schema = Schema(*names, family, categories, texts, coding, record["reason"])
    summary = record["n_observed"], record["seen"], matrix, record["mostly_zeros"]
    data = Dataset(schema, *summary, _as_features(record), record["outliers"], record["pairs"])
    rebuilt.check_data(data)
    return data


def _as_features(record: Record) -> tuple[Features, Features] | None:
    def one(saved: Record) -> Features:
        if (encoding := saved["encoding"]) is not None:
            encoding = Encoding(
                **encoding | {"features": [Feature(**x) for x in encoding["features"]]}
            )
        return Features(**saved | {"encoding": encoding})

    return (one(saved[0]), one(saved[1])) if (saved := record["features"]) else None


def _of_features(features: Features) -> Record:
    if (encoding := features.encoding) is None:
        return _fields(features)
    columns = [x._asdict() for x in encoding.features]
    return _fields(features) | {"encoding": _fields(encoding) | {"features": columns}}


def _of_column(column: Column) -> list[Any]:
    return [str(pd.api.types.pandas_dtype(column.dtype)), *column[1:]]


def _as_column(record: list[Any]) -> Column:
    column = Column(np.dtype(float if record[1] is None else object), *record[1:])
    # A type may be from a library that is not installed here. Only impute would show it.
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        if (dtype := pd.api.types.pandas_dtype(record[0])).kind in "OUf" + "biu" * (
            not column.is_text
        ):
            return column._replace(dtype=dtype)
    return column


def of_posterior(posterior: Posterior) -> Record:
    (arrays, dims), (means, variances, shrinkage, level) = posterior.to_arrays(), posterior.effects
    effects = {"row": means.row, "col": means.col, "shrinkage": shrinkage, "level": level}
    effects |= {"row_variance": variances.row, "col_variance": variances.col}
    record: Record = {
        "form": "conjugate",
        "arrays": arrays,
        "dims": dims,
        "reference": posterior.reference,
        "consensus": posterior.consensus,
        "effects": effects,
    }
    if isinstance(posterior, Draws):
        record |= {
            "form": "draws",
            "raw": posterior.raw,
            "settings": dict(posterior.program.settings),
        }
        record |= {
            name: getattr(posterior.structure, name) for name in ("membership_sites", "n_clusters")
        }
    if isinstance(posterior, Mixture):
        record["single"] = posterior.single
    if isinstance(posterior, Optima):
        record["form"] = "optima"
    return record


def as_posterior(record: Record, declared: Declaration, data: Dataset) -> Any:
    saved, arrays, reference = record["effects"], record["arrays"], record["reference"]
    pairs = [Effects(saved[f"row{part}"], saved[f"col{part}"]) for part in ("", "_variance")]
    effects = EffectEstimates(pairs[0], pairs[1], saved["shrinkage"], saved["level"])
    if record["form"] == "optima":
        return Optima(data.family, effects, arrays, reference)
    if record["form"] == "conjugate":
        single = record["single"] is True
        return Mixture.of(arrays, data.family, effects, reference, record["consensus"], single)
    # The function's settings are saved too, since those that a model derives may change.
    program = dataclasses.replace(declared.program, settings=tuple(record["settings"].items()))
    structure = declared.structure(
        record["membership_sites"], record["n_clusters"], record["dims"], data.shape
    )
    draws = Draws(
        program,
        data.family,
        effects,
        structure,
        arrays,
        reference,
        record["consensus"],
        record["raw"],
        declared.covariates(data),
    )
    return declared.kind(draws, data)


def of_cut(cut: Clustering | None) -> Record | None:
    return None if cut is None else {name: getattr(cut, name) for name in CUT}


def as_cut(record: Record | None) -> Clustering | None:
    return Clustering(**record) if record else None


def of_samples(samples: Samples, data: Dataset) -> Record:
    """They have data of their own only in an extended fit."""
    record = {
        "data": None if samples.data is data else of_data(samples.data),
        "draws": of_posterior(samples.draws),
    }
    return record | {
        name: getattr(samples, name) for name in ("sample_stats", "cells", "label_free")
    }


def as_samples(record: Record, declared: Declaration, data: Dataset) -> Samples:
    data = as_data(record["data"], data.family) if record["data"] else data
    draws, stats = as_posterior(record["draws"], declared, data), record["sample_stats"]
    return Samples(
        data, draws, len(stats["log_joint"]), stats, record["cells"], record["label_free"]
    )


def of_history(history: History) -> Record:
    """Under the key ``run``, and if it can go on, those of its state."""
    run = {name: x for name, x in _fields(history).items() if name not in (*STATE, "chains")}
    run["options"] = _of_options(history.options)
    return {"run": run} | (of_state(history) if history.chains else {})


def of_state(history: History) -> Record:
    """Under the two keys ``resume`` and ``chains``."""
    resume = {name: getattr(history, name) for name in ("method", "seed", *STATE)}
    resume |= {name: getattr(history, name) for name in ("reason", "chosen", "drops_empty")}
    chains = [
        {
            "sites": sites,
            "cache": cache,
            "kernel": kernel,
            "version": version,
            "trace": trace,
            "ready": ready,
        }
        for (sites, cache, (kernel, version)), trace, _, ready, _ in history.chains
    ]
    return {"resume": resume | {"used": _of_options(history.options)}, "chains": chains}


def as_history(record: Record) -> History:
    """A fit has its run, a checkpoint its state, and a fit that can go on has both."""
    fields = dict(record.get("run", {}))
    if "resume" in record:
        fields |= record["resume"]
        fields["options"] = fields.pop("used") | fields.get("options", {})
        fields["chains"] = [
            Chain(
                Position(x["sites"], x["cache"], (x["kernel"], x["version"])),
                x["trace"],
                [],
                x["ready"],
            )
            for x in record["chains"]
        ]
    fields["options"] = _as_options(fields["options"])
    return History(**fields) if "run" in record else History.of(**fields)


def of_inputs(model: Any, data: Dataset) -> Record:
    """What a fit and a checkpoint both begin with."""
    return {"model": of_model(model), "family": of_family(data.family), "data": of_data(data)}


def of_model(model: Any) -> Record:
    arguments = {
        name: of_family(x) if isinstance(x, Family) else x for name, x in model._arguments().items()
    }
    return {"name": type(model).__name__, "arguments": arguments}


def _fields(thing: Any) -> Record:
    return {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}


def _of_options(options: Record) -> Record:
    if (bases := options.get("bases")) is None:
        return options
    return options | {"bases": _fields(bases) | {"each": [_fields(base) for base in bases.each]}}


def _as_options(record: Record) -> Record:
    if (bases := record.get("bases")) is None:
        return record
    return record | {"bases": Bases(**bases | {"each": tuple(Base(**x) for x in bases["each"])})}
