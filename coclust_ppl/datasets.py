"""The papers' simulations, and their rating data."""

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

from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.simulation import Simulation, check_shape
from coclust_ppl._reading import read
from coclust_ppl._reading.files import MissingExtra
from coclust_ppl._storage.writing import replacing
from coclust_ppl.inference.core.compiling import home
from coclust_ppl.models.errors import (
    InputError,
    check_choice,
    check_count,
    check_finite,
    check_positive,
    check_seed,
)

__all__ = ["jester", "movielens", "planted_blocks", "planted_mondrian", "planted_overlaps"]

_MEANS = {"gaussian": (-2.0, 2.0), "poisson": (0.5, 9.0), "bernoulli": (0.03, 0.97)}

Folder = str | os.PathLike[str] | None


def planted_blocks(
    family: str = "gaussian",
    shape: tuple[int, int] = (80, 100),
    n_clusters: tuple[int, int] = (4, 5),
    seed: int = 0,
) -> Simulation:
    """A shuffled grid of equal blocks, as in Shan and Banerjee (2008), section 5.1.

    The block means are evenly spaced and shuffled: from -2 to 2 with unit noise for
    ``"gaussian"``, 0.5 to 9 for ``"poisson"``, and 0.03 to 0.97 for ``"bernoulli"``.

    Parameters
    ----------
    family : {"gaussian", "poisson", "bernoulli"}
        The distribution within a block.
    shape : (int, int)
        The numbers of rows and columns.
    n_clusters : (int, int)
        The numbers of row and column clusters.
    seed : int
        The random seed.

    Returns
    -------
    Matrix
        Its ``truth`` has ``row_labels``, ``col_labels`` and ``block_means``.
    """
    low, high = _MEANS[check_choice("family", family, _MEANS)]
    if np.shape(shape) != (2,) or np.shape(n_clusters) != (2,):
        raise InputError("shape and n_clusters must each be a pair: (rows, columns).")
    rng = np.random.default_rng(check_seed(seed))
    rows, cols = (
        rng.permutation(np.arange(check_count("shape", size)) % check_count("n_clusters", k))
        for size, k in zip(shape, n_clusters, strict=True)
    )
    means = rng.permutation(np.linspace(low, high, np.prod(n_clusters))).reshape(n_clusters)
    draw = {
        "gaussian": rng.normal,
        "poisson": rng.poisson,
        "bernoulli": lambda p: rng.binomial(1, p),
    }
    values = draw[family](means[np.ix_(rows, cols)])  # type: ignore[operator]
    return Simulation._of(values, {"row_labels": rows, "col_labels": cols, "block_means": means})


def planted_overlaps(
    n_blocks: int = 4,
    shape: tuple[int, int] = (200, 100),
    seed: int = 0,
    *,
    strength: float = 1.0,
    sd: float = 0.5,
    missing: float = 0.2,
) -> Simulation:
    """Overlapping Gaussian blocks on standard normal noise, after Fu and Banerjee (2009).

    A block takes a random 10% to 22.5% of the rows and 12% to 24% of the columns. Where blocks
    overlap, their densities multiply.

    Parameters
    ----------
    n_blocks : int
        The number of blocks; 0 gives pure noise.
    shape : (int, int)
        The numbers of rows and columns.
    seed : int
        The random seed.
    strength : float
        A block's mean has either sign, and a size of 1.5 to 4 times this.
    sd : float
        The standard deviation within a block.
    missing : float
        The probability that a cell is missing, from 0 to below 1.

    Returns
    -------
    Matrix
        Its ``truth`` has ``rows`` and ``cols``, laid out as ``fit.biclusters``, and
        ``block_means``.
    """
    n_blocks, rng = (
        check_count("n_blocks", n_blocks, least=0),
        np.random.default_rng(check_seed(seed)),
    )
    if np.shape(shape) != (2,):
        raise InputError("shape must be a pair: (rows, columns).")
    if not 0 <= check_finite("missing", missing) < 1:
        raise InputError(f"missing must be a share from 0 to below 1; got {missing}.")

    def indicators(size: int, low: float, high: float) -> np.ndarray:
        counts = rng.integers(round(low * size), round(high * size) + 1, (n_blocks, 1))
        return rng.random((n_blocks, size)).argsort(1) < np.maximum(counts, 1)

    rows = indicators(check_count("shape", shape[0]), 0.1, 0.225)
    cols = indicators(check_count("shape", shape[1]), 0.12, 0.24)
    means = rng.choice([-1, 1], n_blocks) * rng.uniform(1.5, 4, n_blocks)
    means *= check_finite("strength", strength)
    count, total = rows.T @ cols.astype(float), (rows.T * means) @ cols
    spread = np.where(count > 0, check_positive("sd", sd) / np.sqrt(np.maximum(count, 1)), 1)
    values = rng.normal(total / np.maximum(count, 1), spread)
    values[rng.random(values.shape) < missing] = np.nan
    return Simulation._of(values, {"rows": rows, "cols": cols, "block_means": means})


def planted_mondrian(
    n_blocks: int = 10, shape: tuple[int, int] = (250, 250), seed: int = 0
) -> Simulation:
    """The noise-free simulation of Wang, Laskey, Domeniconi and Jordan (2011), section 6.1.

    A Mondrian process cuts the unit square until ``n_blocks`` blocks hold cells, whose rows and
    columns lie at uniform positions. A cell's value is its block's number, so fit it with
    ``family="categorical"``.

    Parameters
    ----------
    n_blocks : int
        The number of blocks, none of them empty.
    shape : (int, int)
        The numbers of rows and columns.
    seed : int
        The random seed.

    Returns
    -------
    Matrix
        Its ``truth`` has ``rows`` and ``cols``, laid out as ``fit.biclusters``.
    """
    shape, rng = check_shape(shape, 50), np.random.default_rng(check_seed(seed))
    if check_count("n_blocks", n_blocks) > shape[0] * shape[1]:
        raise InputError(f"n_blocks={n_blocks} is more blocks than there are cells.")
    positions = [rng.random(size) for size in shape]
    # Cuts beyond a block's outermost points separate nothing, so a block is its rows and columns.
    blocks = [[np.ones(size, bool) for size in shape]]
    while len(blocks) < n_blocks:
        spans = np.array([[np.ptp(positions[a][block[a]]) for a in (0, 1)] for block in blocks])
        k, axis = divmod(rng.choice(spans.size, p=spans.ravel() / spans.sum()), 2)
        inside = blocks[k][axis]
        below = positions[axis] <= positions[axis][inside].min() + rng.random() * spans[k, axis]
        blocks.append(list(blocks[k]))
        blocks[k][axis], blocks[-1][axis] = inside & below, inside & ~below
    rows, cols = (np.array([block[axis] for block in blocks]) for axis in (0, 1))
    return Simulation._of((rows.T * np.arange(n_blocks)) @ cols, {"rows": rows, "cols": cols})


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
        The release, by its number of ratings.
    folder : path, optional
        A folder that holds the published archive, or its ratings file, at most one level down.
        By default ``$COCLUST_DATA`` is tried, then the cache, and then the publisher.
    mirror : str, optional
        The address of a folder to download from in the publisher's place.
    """
    return _load(SOURCES[check_choice("size", size, ("100k", "1m"))], folder, mirror)


def jester(folder: Folder = None, *, mirror: str | None = None) -> Matrix:
    """73,421 users by 100 jokes, rated -10 to 10 (Goldberg, Roeder, Gupta and Perkins, 2001).

    The published files need the ``excel`` extra.

    Parameters
    ----------
    folder : path, optional
        A folder that holds the three published archives, or their ratings files, at most one level
        down. By default ``$COCLUST_DATA`` is tried, then the cache, and then the publisher.
    mirror : str, optional
        The address of a folder to download from in the publisher's place.
    """
    return _load(SOURCES["jester"], folder, mirror)


def checksum(data: Matrix) -> str:
    """Of the ratings and their order, so that it holds for any packing of them."""
    cells = np.diff(data._rows, prepend=-1) > 0, np.rint(100 * data._values)
    return hashlib.sha256(np.array(cells, "<i4").tobytes() + _ranks(data._cols)).hexdigest()


def _ranks(positions: np.ndarray) -> bytes:
    return np.unique(positions, return_inverse=True)[1].astype("<i4").tobytes()


def _load(source: Source, folder: Folder, mirror: str | None) -> Matrix:
    root = os.environ.get("COCLUST_DATA") if folder is None else folder
    data = None if root is None else _local(source, Path(root).expanduser())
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
    path = home() / archive.name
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
