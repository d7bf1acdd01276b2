"""MovieLens and Jester, from a local copy or from their publishers."""

import hashlib
import http.client
import os
import shutil
import sys
import urllib.request
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coclust_ppl._files import replacing
from coclust_ppl._matrix import Matrix
from coclust_ppl._reading import read
from coclust_ppl._reading.files import MissingExtra
from coclust_ppl.models.errors import InputError, check_choice

Folder = str | os.PathLike[str] | None


class Archive(NamedTuple):
    """A published zip file, the ratings file in it, and the ``checksum`` of those ratings."""

    name: str
    member: str
    sha256: str


class Source(NamedTuple):
    """A data set. ``copies`` are other files that hold all of it, with how to read each."""

    address: str
    archives: tuple[Archive, ...]
    options: dict[str, Any]
    copies: dict[str, dict[str, Any]]
    terms: str


_GROUPLENS = (
    "https://files.grouplens.org/datasets/movielens/",
    "MovieLens is from GroupLens, University of Minnesota. It is for research: cite Harper and "
    "Konstan (2015), and ask GroupLens before passing it on or using it commercially. The "
    "archive's README has the full terms.",
)
SOURCES = {
    "100k": Source(
        _GROUPLENS[0],
        (
            Archive(
                "ml-100k.zip",
                "u.data",
                "5750e70eb7e7122f5ada5f0cc394a0e5c5aadead8144514df0d7abdd6fd71606",
            ),
        ),
        {"layout": "long"},
        {},
        _GROUPLENS[1],
    ),
    "1m": Source(
        _GROUPLENS[0],
        (
            Archive(
                "ml-1m.zip",
                "ratings.dat",
                "35373dd51fa407c8f58c7ae0215559d80729ad445d0a8e8916bd732311b2415b",
            ),
        ),
        {"layout": "long"},
        {"movielens_1m.mat": {"variable": "X", "absent": "missing"}},
        _GROUPLENS[1],
    ),
    "jester": Source(
        "https://goldberg.berkeley.edu/jester-data/",
        (
            Archive(
                "jester-data-1.zip",
                "jester-data-1.xls",
                "c490e6a17906828dc23c6172d230d0472ae7bc7b13d9adb78cafb191d6551c1f",
            ),
            Archive(
                "jester-data-2.zip",
                "jester-data-2.xls",
                "14e2c3eaf3e34488aceb5361c5dac484c40fccfefd37369e08e6d017401a173d",
            ),
            Archive(
                "jester-data-3.zip",
                "jester-data-3.xls",
                "f8a9a0c264b1f27a2f0c258fb5070fa787101e26459c4220005ee022d38dd5a1",
            ),
        ),
        {"ignore": 0, "missing": 99},
        {"jester-all.csv.gz": {"ignore": 0, "missing": 99}},
        "Jester is from Ken Goldberg's group, University of California, Berkeley. It is free for "
        "research that cites Goldberg, Roeder, Gupta and Perkins (2001).",
    ),
}


def movielens(size: str = "100k", folder: Folder = None, *, mirror: str | None = None) -> Matrix:
    """Users by films, rated 1 to 5 (Harper and Konstan, 2015). It is for research only.

    Parameters
    ----------
    size : {"100k", "1m"}
    folder : path, optional
        A folder that holds the published archive, or its ratings file, at most one level down.
        By default ``$COCLUST_DATA`` is tried, then the cache, and then the publisher.
    mirror : str, optional
        The address of a folder to download from in the publisher's place.
    """
    return _load(SOURCES[check_choice("size", size, ("100k", "1m"))], folder, mirror)


def jester(folder: Folder = None, *, mirror: str | None = None) -> Matrix:
    """73,421 users by 100 jokes, rated -10 to 10 (Goldberg, Roeder, Gupta and Perkins, 2001).

    The arguments are as for :func:`movielens`. The published files need the ``excel`` extra.
    """
    return _load(SOURCES["jester"], folder, mirror)


def checksum(data: Matrix) -> str:
    """Of the ratings and their order, so that it holds for any packing of them."""
    cells = np.diff(data._rows, prepend=-1) > 0, np.rint(100 * data._values)
    return hashlib.sha256(np.array(cells, "<i4").tobytes() + _ranks(data._cols)).hexdigest()


def _ranks(positions: np.ndarray) -> bytes:
    return np.unique(positions, return_inverse=True)[1].astype("<i4").tobytes()


def _load(source: Source, folder: Folder, mirror: str | None) -> Matrix:
    place = os.environ.get("COCLUST_DATA") if folder is None else folder
    data = None if place is None else _local(source, Path(place).expanduser())
    if data is None and folder is not None:
        wanted = " and ".join(f"{each.name} or {each.member}" for each in source.archives)
        raise InputError(f"{str(folder)!r} does not hold {wanted}. Leave folder out to download.")
    if data is None:
        data = _stacked(_cached(source, archive, mirror) for archive in source.archives)
    return replace(data, _source=source.terms)


def _local(source: Source, folder: Path) -> Matrix | None:
    def find(*names: str) -> Path | None:
        found = (sorted(folder.glob(depth + name)) for name in names for depth in ("", "*/"))
        return next((paths[0] for paths in found if paths), None)

    for name, options in source.copies.items():
        if path := find(name):
            data = read(path, **options)
            if path.suffix != ".mat":
                return data
            # MATLAB's positions, counted from 1, are the published ids.
            entries = data.to_frame()
            return Matrix.from_entries(entries["row"] + 1, entries["col"] + 1, entries["value"])
    paths = [find(archive.member, archive.name) for archive in source.archives]
    if None in paths:
        return None
    return _stacked(_read(source, *each) for each in zip(source.archives, paths, strict=True))


def _read(source: Source, archive: Archive, path: Any) -> Matrix:
    return read(
        path, member=archive.member if path.name == archive.name else None, **source.options
    )


def _cached(source: Source, archive: Archive, mirror: str | None) -> Matrix:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    path = Path(os.environ.get("COCLUST_CACHE") or Path(home, "coclust-ppl"), archive.name)
    if not path.exists():
        address = f"{(mirror or source.address).rstrip('/')}/{archive.name}"
        print(f"Downloading {address} to {path.parent}\n{source.terms}", file=sys.stderr)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with urllib.request.urlopen(address, timeout=60) as reply, replacing(path) as file:
                shutil.copyfileobj(reply, file)
                if getattr(reply, "length", None):
                    raise OSError("the reply was cut short")
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise InputError(
                f"Could not download {address} ({error}). Fetch it yourself, and pass its folder."
            ) from None
    try:
        data = _read(source, archive, path)
    except MissingExtra:
        raise
    except InputError:
        data = None
    if data is None or checksum(data) != archive.sha256:
        kept = path.replace(path.with_suffix(".refused"))
        raise InputError(
            f"{archive.name} does not hold the published ratings: its checksum differs. It was "
            f"moved to {kept}. Try again, or pass a folder with a copy that you trust."
        )
    return data


def _stacked(parts: Iterable[Matrix]) -> Matrix:
    """Parts that number their own rows, one below another."""
    first, *rest = parts
    if not rest:
        return first
    frames, offset = [], 0
    for part in (first, *rest):
        frames.append(part.to_frame().assign(row=lambda x, offset=offset: x["row"] + offset))
        offset += part.shape[0]
    return Matrix.from_entries(*(column for _, column in pd.concat(frames).items()))
