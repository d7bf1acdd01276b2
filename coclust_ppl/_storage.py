"""Saving and loading fits: a zip of ``.npy`` arrays and one JSON description, without pickle.

The description is a tree. A record is ``{"type": tag, "fields": {...}}``, so the tags below and
the fields of their classes are the file format: renaming one needs a new version and a migration.
"""

import dataclasses
import datetime
import inspect
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coclust_ppl import families, models
from coclust_ppl._custom import CustomModel
from coclust_ppl._dataset import Dataset
from coclust_ppl._ensembles import DPCCE, MPCCE
from coclust_ppl._fit import Fit
from coclust_ppl._history import History
from coclust_ppl._matrix import Matrix
from coclust_ppl._mixed_membership import BCC, RBC
from coclust_ppl._nonparametric import DPCC, MPCC
from coclust_ppl._overlapping import BOSC
from coclust_ppl._samples import Samples
from coclust_ppl._simulation import Simulation
from coclust_ppl.inference.alignment import Sites
from coclust_ppl.inference.dirichlet import Memberships
from coclust_ppl.inference.draws import Draws
from coclust_ppl.inference.effects import Margins
from coclust_ppl.inference.mixture import Mixture
from coclust_ppl.inference.products import Effects
from coclust_ppl.inference.program import Program
from coclust_ppl.inference.sweep import Blocks
from coclust_ppl.models.ensembles import Base, Bases
from coclust_ppl.models.errors import InputError
from coclust_ppl.models.families.residual import Residual

FORMAT = "coclust-ppl fit"
VERSION = 1

RECORDS: dict[str, Any] = {
    "Fit": Fit,
    "Dataset": Dataset,
    "Matrix": Matrix,
    "Simulation": Simulation,
    "History": History,
    "BCC": BCC,
    "RBC": RBC,
    "BOSC": BOSC,
    "DPCC": DPCC,
    "MPCC": MPCC,
    "DPCCE": DPCCE,
    "MPCCE": MPCCE,
    "Base": Base,
    "Bases": Bases,
    "Mixture": Mixture,
    "Samples": Samples,
    "Draws": Draws,
    "Sites": Sites,
    "Program": Program,
    "Memberships": Memberships,
    "Blocks": Blocks,
    "Effects": Effects,
    "Margins": Margins,
    "Residual": Residual,
    "Gaussian": families.Gaussian,
    "Bernoulli": families.Bernoulli,
    "Categorical": families.Categorical,
    "Poisson": families.Poisson,
}
FUNCTIONS = {
    "bcc": models.bcc,
    "rbc": models.rbc,
    "bosc": models.bosc,
    "dpcc": models.dpcc,
    "mpcc": models.mpcc,
}


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write beside ``path`` and then rename, so that a failure leaves an older file whole."""
    path = Path(path).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot save to {str(path)!r}: give a file name in an existing folder.")
    if isinstance(fit.model, CustomModel):
        raise InputError(
            "A fit of your own model cannot be saved, because a saved fit holds no code. "
            "Keep its draws with fit.to_arviz().to_netcdf(path)."
        )
    arrays: list[np.ndarray] = []
    description = {"format": FORMAT, "version": VERSION, "fit": _encode(fit, arrays)}
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("fit.json", json.dumps(description))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file written by :meth:`Fit.save`. Nothing in the file is executed."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            description = json.loads(archive.read("fit.json"))
            if description["format"] != FORMAT:
                raise KeyError("format")
            if description["version"] > VERSION:
                raise InputError(
                    f"{path.name} has format version {description['version']}, and this release "
                    f"reads up to {VERSION}. Upgrade coclust-ppl."
                )
            fit: Fit = _decode(description["fit"], archive)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path.name} is not a fit saved by coclust-ppl, or is damaged or cut short ({error})."
        ) from error
    return fit


def _records() -> dict[str, Any]:
    """The package's records, and the families that the user has defined in this process."""
    records, pending = dict(RECORDS), families.Family.__subclasses__()
    while pending:
        kind = pending.pop(0)
        pending += kind.__subclasses__()
        if kind not in RECORDS.values():
            records[f"family {kind.__name__}"] = kind
    return records


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    def each(values: Any) -> list[Any]:
        return [_encode(item, arrays) for item in values]

    def by_name(values: dict[str, Any]) -> dict[str, Any]:
        return dict(zip(values, each(values.values()), strict=True))

    if isinstance(value, np.number | np.bool_):
        return value.item()
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, np.ndarray):
        if not any(value is array for array in arrays):
            arrays.append(value)
        return {"array": next(i for i, array in enumerate(arrays) if value is array)}
    if inspect.isfunction(value):
        return {"function": next(name for name, known in FUNCTIONS.items() if known is value)}
    if isinstance(value, pd.Index):
        plain = isinstance(value.dtype, np.dtype) and value.dtype != object
        names = _encode(value.to_numpy(), arrays) if plain else each(value)
        return {"index": names, "name": _encode(value.name, arrays), "dtype": str(value.dtype)}
    if isinstance(value, datetime.date | pd.Period):
        kind = "time" if isinstance(value, datetime.datetime) else type(value).__name__.lower()
        return {"date": str(value), "kind": kind, "freq": getattr(value, "freqstr", None)}
    if isinstance(value, dict):
        return {"dict": by_name(value)}
    if type(value) in (tuple, list):
        return {type(value).__name__: each(value)}
    tags = [tag for tag, kind in RECORDS.items() if type(value) is kind]
    if not tags and not isinstance(value, families.Family):
        raise InputError(
            f"Cannot save {value!r}, a {type(value).__name__}. If it is a row or column name, "
            "use numbers, text, dates or tuples of those."
        )
    names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
    return {
        "type": tags[0] if tags else f"family {type(value).__name__}",
        "fields": by_name({name: getattr(value, name) for name in names}),
    }


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    def by_name(nodes: dict[str, Any]) -> dict[str, Any]:
        return {name: _decode(item, archive) for name, item in nodes.items()}

    match node:
        case list():
            return [_decode(item, archive) for item in node]
        case {"array": number}:
            with archive.open(f"{number}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        case {"index": names, "name": name, "dtype": dtype}:
            names, name = _decode([names, name], archive)
            return pd.Index(names, dtype=dtype, name=name, tupleize_cols=False)
        case {"date": text, "kind": "period", "freq": freq}:
            return pd.Period(text, freq)
        case {"date": text, "kind": kind}:
            return pd.Timestamp(text) if kind == "time" else datetime.date.fromisoformat(text)
        case {"function": name}:
            return FUNCTIONS[name]
        case {"dict": items}:
            return by_name(items)
        case {"tuple": items}:
            return tuple(_decode(items, archive))
        case {"list": items}:
            return _decode(items, archive)
        case {"type": tag, "fields": fields}:
            return _build(tag, by_name(fields))
    return node


def _build(tag: str, fields: dict[str, Any]) -> Any:
    kind = _records().get(tag)
    if kind is None:
        fix = "Define or import its class first" if " " in tag else "Upgrade coclust-ppl"
        raise InputError(f"The saved fit uses {tag}, which is unknown here. {fix}.")
    if issubclass(kind, families.Family):
        # A posterior's family holds one value per part in each field, which its checks refuse.
        return kind._unflatten(((), tuple(fields.items())), ())
    return kind(**fields)
