"""Saved fits: files to and from records, which are trees of plain values and arrays.

A file is a zip of ``.npy`` arrays and one JSON description, without pickle. Every version is read
into the record of the latest, whose keys are these:

format, version
    ``"coclust-ppl fit"`` and 2.
model, family
    Their public names and arguments. A user's function and kernels are saved by name.
data
    Entries, names, what absent cells mean, each column's type, levels and units, any outliers that
    were left out, and whether cells are a network's pairs.
posterior
    Aligned draws by site, a search's labels and block statistics, or conjugate posteriors, with
    their axes' names; the row and column effects; and a user's model's raw draws.
cut
    The level of the tree that is shown, unless it is the finest.
log_joint
    For a user's model, that of a few draws.
samples
    A sampler's draws and statistics by chain, for diagnostics.
run, resume
    The method, seed, options and trace; and the call, the kept draws and their permutations.
chains
    Each one's last ``sites``, and a ``cache`` of the kernel's state. Resuming is exact when the
    cache's kernel, version, names, shapes and types all match. Its values are not checked.

A checkpoint has no ``posterior``, ``samples`` or ``run``. A repeated array is stored once.
"""

import json
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from coclust_ppl._storage import checks, defaults, format1, format2
from coclust_ppl._storage.archive import Archive
from coclust_ppl._storage.writing import replacing
from coclust_ppl.models.errors import InputError

Record = dict[str, Any]

FORMAT = "coclust-ppl fit"
VERSION = 2


def writable(path: Any) -> Path:
    """The path, if a file can be put there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file; got {path!r}.")
    path = Path(path).expanduser()
    if (path.exists() and not path.is_file()) or not path.resolve().parent.is_dir():
        raise InputError(f"Cannot save to {str(path)!r}: give a file name in an existing folder.")
    return path


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """Write one file. A failure leaves an older one whole."""
    description, arrays = format2.encode(record)
    with (
        replacing(writable(path)) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(
            "fit.json", json.dumps({"format": FORMAT, "version": VERSION} | description)
        )
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: Path, parameter_names: Callable[[Record], list[str]]) -> Record:
    """The file's record. ``parameter_names(family)`` gives the sites of a saved family's blocks."""
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    with reading(path), zipfile.ZipFile(path) as members:
        archive = Archive(members, path)
        description = archive.description()
        if description["format"] != FORMAT:
            raise KeyError("format")
        if description["version"] > VERSION:
            raise InputError(
                f"{path.name} has format version {description['version']}, and this release "
                f"reads up to {VERSION}. Upgrade coclust-ppl."
            )
        if description["version"] == 1:
            record = format1.read(description["fit"], archive.array, parameter_names)
        else:
            record = format2.decode(description, archive.array)
        defaults.fill(record)
        checks.check(record)
        return record


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the errors that a damaged file causes into one that says so."""
    try:
        yield
    except (InputError, Warning):
        raise
    except MemoryError as error:
        raise InputError(
            f"{path.name} needs more memory than this process can have, or is damaged ({error})."
        ) from error
    except Exception as error:
        # A record of the wrong form can make whatever takes it fail in any way.
        raise InputError(
            f"{path.name} is not a fit saved by coclust-ppl, or is damaged or cut short ({error})."
        ) from error
