"""Lists of links and ratings between numbered things: KONECT, SNAP and the Netflix Prize."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int

from coclust_ppl._data.matrix import Matrix
from coclust_ppl._reading.files import parsing
from coclust_ppl._reading.formats.numbers import GAP, Numbers
from coclust_ppl._reading.options import Options, counted, ignored_columns
from coclust_ppl._reading.packing import File, Folder, plain_name
from coclust_ppl._reading.sparse import Names, from_cells, from_links, positions
from coclust_ppl.models.errors import InputError

Ids = Int[np.ndarray, " links"]

_KONECT = re.compile(rf"(?i)(?:{GAP}|\n)*+%{GAP}*+(bip|sym|asym){GAP}++([a-z]+)")
# Kinds of link that have no weight of their own. The last two count each pair's links.
_PLAIN = ("unweighted", "positive", "dynamic")
_SNAP = re.compile(
    rf"(?i)#{GAP}*+(?:(?:un)?directed{GAP}++graph|nodes:{GAP}*+[0-9]+{GAP}++edges:|(?:from|src)nodeid)"
)
_TWO_IDS = re.compile(rf"{GAP}*+[0-9]++(?:\.0+)?{GAP}++[0-9]++(?:\.0+)?{GAP}*+")
_NETFLIX = re.compile(
    rf"(?:{GAP}|\n)*+[0-9]++:{GAP}*+\n(?:{GAP}|\n)*+(?:[0-9]++:{GAP}*+\n)*+[0-9]++(?![:.])"
)
_MOVIE = re.compile(rf"(?m)^{GAP}*+([0-9]{{1,15}}):{GAP}*+$".encode())
_MOVIE_FILE = re.compile(r"(?is)(.*?)/?mv_[0-9]{7}\.txt")


def is_konect(head: str, options: Options) -> object:
    """Whether the first line is such as ``% bip unweighted``."""
    return _KONECT.match(head)


def read_konect(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """Two ids a line, then any weight, then any time."""
    text = Numbers(file, options, "%")
    comments = text.comments()
    if not (header := _KONECT.match(comments[0] if comments else "")):
        raise InputError("A KONECT file starts with a line such as '% bip unweighted'.")
    shape, kind = header[1].lower(), header[2].lower()
    second = comments[1] if comments[1:] and not re.search("[A-Za-z]", comments[1]) else ""
    count, *sizes = map(int, re.findall("[0-9]{1,30}", second) or "0")
    width = len(text.peek())
    column = options.value if options.value is not None else 2 if width > 2 else None
    if column is not None and not (isinstance(column, int) and 2 <= column < width):
        raise InputError(f"value= is a position from 2, and the lines have {width} fields.")
    if column is None and kind not in _PLAIN:
        raise InputError(f"The links are {kind}, but line {text.line(0)} has no weight.")
    sources, targets, *weights = text.columns(
        "ii" + "".join("f" if j == column else "-" for j in range(2, width))
    )
    values = weights[0] if weights else np.ones(len(sources))
    # Links that repeat may have been written once, with their number.
    if len(values) < count and not (kind == "positive" and values.sum() >= count):
        text.check_count(len(values), count)
    notes = [f"{shape} {kind}"]
    if unused := [j for j in range(2, width) if j != column]:
        notes.append(f"{ignored_columns(unused)} (see value=)")
    rows, cols, names = _named(sources, targets, shape != "bip", sizes)
    plain = kind in _PLAIN and options.value is None
    repeats = None if not plain else "last" if kind == "unweighted" else "sum"
    cells, absent = (rows, cols, values), "zero" if plain else None
    return from_links(cells, names, shape == "sym", options, notes, absent, repeats), notes


def is_snap(head: str, options: Options) -> bool:
    """Whether SNAP's comments come before two ids. With options for a table, it is read as one."""
    if options.given(
        ("layout", "row", "col", "value", "pairs", "header", "index", "ignore", "network")
    ):
        return False
    lines = [line.strip(' \t,;|"') for line in head.split("\n")[:200]]
    start = next((i for i, line in enumerate(lines) if line and line[0] != "#"), 0)
    return any(map(_SNAP.match, lines[:start])) and bool(_TWO_IDS.fullmatch(lines[start]))


def read_snap(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """A source and a target on each line. Every node is both a row and a column."""
    text = Numbers(file, options, "#")
    about = "\n".join(text.comments()).lower()
    text.peek()
    sources, targets = text.columns("ii")
    undirected, notes = bool(re.search(rf"#{GAP}*undirected", about)), []
    declared = re.search(rf"edges:{GAP}*([0-9]{{1,30}})", about)
    # SNAP's own counts are sometimes of both directions, so this cannot be an error.
    if declared and int(declared[1]) != len(sources):
        notes.append(f"{counted(len(sources), 'link')} where the header says {int(declared[1]):,}")
    square = "bipartite" not in about
    rows, cols, names = _named(sources, targets, square, [])
    cells = rows, cols, np.ones(len(rows))
    return from_links(cells, names, undirected and square, options, notes, "zero", "last"), notes


def is_netflix(head: str, options: Options) -> object:
    """Whether a line such as ``1:`` comes before a user's id."""
    return _NETFLIX.match(head)


def netflix_sets(folder: Folder) -> dict[str, str]:
    """A file from each folder that has one for every movie, as ``training_set`` does."""
    found = ((_MOVIE_FILE.fullmatch(plain_name(name)), name) for name in folder.names)
    return {match[1] or ".": name for match, name in found if match}


def read_netflix(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """``movie:`` and then ``user,rating,date`` lines. Users are rows."""
    return _ratings([file], options)


def read_netflix_folder(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """The same from all the movies' files in the folder of this one."""

    def files() -> Iterable[File]:
        for name in file.folder.names:
            beside = name.rpartition("/")[0] == file.name.rpartition("/")[0]
            if beside and _MOVIE_FILE.fullmatch(plain_name(name)):
                with parsing():
                    each = file.folder.open(name)
                yield each

    return _ratings(files(), options, many=True)


def _ratings(
    files: Iterable[File], options: Options, many: bool = False
) -> tuple[Matrix, list[str]]:
    blocks = []
    for file in files:
        try:
            blocks += _movies(file, options)
        except InputError as error:
            raise InputError(f"In {file.name}: " * many + str(error)) from None
    movies, users, values, widths = zip(*blocks, strict=True)
    cols, col_names = _coded(np.array(movies))
    cols = np.repeat(cols, list(map(len, users)))
    rows, row_names = _coded(np.concatenate(users))
    cells = rows, cols, np.concatenate(values)
    notes = ["users as rows"] + ["ignored the dates"] * (max(widths) > 2)
    return from_cells(cells, (row_names, col_names), options, "missing"), notes


def _movies(file: File, options: Options) -> list[tuple[int, Ids, np.ndarray, int]]:
    """Each movie's id, users and ratings, and how many fields their lines have."""
    text, blocks, width = Numbers(file, options, "#"), [], 0
    text.comments()
    starts = list(_MOVIE.finditer(text.data))
    if not starts or text.data[text.at : starts[0].start()].strip():
        raise InputError("A Netflix file starts with a movie's id and a colon, such as '1:'.")
    for movie, after in zip(starts, [*starts[1:], None], strict=True):
        text.at, end = movie.end(), after.start() if after else None
        if not width and text.data[text.at : end].strip(b' \t\n,;|"'):
            fields = text.peek()
            if (width := len(fields)) < 2 or "-" in fields[1][1:]:
                raise InputError(
                    f"Line {text.line(0)} has no rating, as in the probe and qualifying sets. "
                    "Read a file of the training set."
                )
        users, values = text.columns("if" + "-" * (width - 2), end)
        blocks.append((int(movie[1]), users, values, width))
    return blocks


def _named(sources: Ids, targets: Ids, square: bool, sizes: list[int]) -> tuple[Ids, Ids, Names]:
    """Positions and names: 1 to any declared ``sizes`` that hold the ids, or else those in use."""
    if len(sizes) >= 2 and len(sources):
        sizes = [max(sizes[:2])] * 2 if square else sizes[:2]
        ends = zip((sources, targets), sizes, strict=True)
        if all(ids.min() >= 1 and ids.max() <= size for ids, size in ends):
            row_names, col_names = (names + 1 for names in positions(*sizes))
            return sources - 1, targets - 1, (row_names, col_names)
    if square:
        codes, names = _coded(np.r_[sources, targets])
        return codes[: len(sources)], codes[len(sources) :], (names, names)
    (rows, row_names), (cols, col_names) = _coded(sources), _coded(targets)
    return rows, cols, (row_names, col_names)


def _coded(ids: Ids) -> tuple[Ids, pd.Index]:
    codes, names = pd.factorize(ids, sort=True)
    return codes.astype(np.int32), pd.Index(names, dtype=np.int64)
