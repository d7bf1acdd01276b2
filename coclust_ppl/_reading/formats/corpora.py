"""Documents or examples by features: svmlight, LDA-C and UCI's bag of words.

svmlight and LDA-C share a parser. scikit-learn's refuses LDA-C's unordered terms, and its errors
name no line.
"""

import re
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from coclust_ppl._data.matrix import Cells, Matrix
from coclust_ppl._reading.files import parsing, text_of
from coclust_ppl._reading.formats.numbers import GAP, Numbers, not_a_number, parse
from coclust_ppl._reading.options import Options, left_out
from coclust_ppl._reading.packing import File, plain_name
from coclust_ppl._reading.sparse import from_cells, positions
from coclust_ppl.models.errors import InputError

_PAIR = r"[0-9]{1,15}+:[^\s:]++"
_LINE = re.compile(rf"(?i)(?:\s*+([^\s:]++(?!:)))?(\s*+qid:\S++)?((?:(?:^|\s++){_PAIR})*+)\s*+")
_LABEL = re.compile(r"(?i)(?:[-+]?[0-9.]++(?:e[-+]?[0-9]++)?,?+)*+|nan?|\?")
_FIRST_MARK = re.compile(r'(?im)^[^#\n]*?([,;|]) ?"?(?:[0-9]+|qid):')
_CLOCK = re.compile(r"([01]?[0-9]|2[0-4]):[0-5][0-9]")
_UCI = re.compile(
    rf"(?:{GAP}|\n)*+(?:[0-9]++{GAP}*+\n(?:{GAP}|\n)*+){{3}}(?:[0-9]++{GAP}++){{2}}[0-9.]++{GAP}*+$",
    re.M,
)
_BATCH = 1 << 20


class _Pairs(NamedTuple):
    cells: Cells
    labels: list[str]
    counts: Int[np.ndarray, " rows"]
    lines: list[int]
    queries: list[str]


def is_pairs(head: str, options: Options) -> bool:
    """Whether lines are a number and then ``index:value`` pairs, and not times of day."""
    lines = [line for line in _lines(head)[:200] if line.strip()]
    found = [m for line in lines if (m := _LINE.fullmatch(line)) and _LABEL.fullmatch(m[1] or "")]
    pairs = [pair for match in found for pair in match[3].split()]
    # One bad line is a fault in such a file, unless it is a header.
    if not pairs or len(found) <= len(lines) / 2 or found[0].string != lines[0]:
        return False
    if 2 * sum(not_a_number(p.split(":")[1].replace(",", "."), 0) is None for p in pairs) <= len(
        pairs
    ):
        return False
    if all(map(_CLOCK.fullmatch, pairs)):
        raise InputError(
            f"Fields such as {pairs[0]!r} could be times or index:value pairs. Pass "
            "format='text', format='svmlight' or format='lda-c'."
        )
    return True


def is_ldac(head: str, options: Options) -> bool:
    """Whether each line starts with the number of its pairs."""
    if not is_pairs(head, options):
        return False
    found = [m for line in _lines(head) if line.strip() and (m := _LINE.fullmatch(line))]
    # The last line may have been cut.
    found = found if head.endswith("\n") or len(head) < 10_000 else found[:-1]
    if not found:
        return False
    counts = [match[1] for match in found if match[1] == str(match[3].count(":"))]
    # The leading number could be one class's label, and then terms would count from 1.
    if len(counts) == len(found) and len(set(counts)) < 2 and not re.search(r"\b0:", head):
        raise InputError(
            "The lines could be svmlight or LDA-C. Pass format='svmlight' or format='lda-c'."
        )
    return len(counts) == len(found) or (len(set(counts)) > 2 and len(counts) > 0.7 * len(found))


def is_uci(head: str, options: Options) -> object:
    """Whether three lines of one number come before a line of three."""
    return _UCI.match(head)


def read_svmlight(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """Features count from 1, unless one is 0 or scikit-learn's comment says that they do not."""
    zero_based = b"indices are zero-based" in file.data[:1000].lower()
    (rows, cols, values), labels, _, lines, queries = _parse(file, options)
    first = int(cols.min() > 0 and not zero_based)
    cols -= first
    names = positions(len(labels), int(cols.max()) + 1)
    notes = [f"features counted from {first}"]
    extra = {name: x for name, x in (("label", labels), ("qid", queries)) if any(x)}
    if "metadata" in options.keep:
        for name, fields in extra.items():
            for field, line in zip(fields, lines, strict=True):
                if not_a_number(field or "nan", line):
                    raise InputError(f"The {name} {field!r} on line {line} is not one number.")
            rows = np.r_[rows, : len(fields)]
            cols = np.r_[cols, np.full(len(fields), len(names[1]))]
            values = np.r_[values, parse("\n".join(s or "nan" for s in fields), np.dtype(float))]
            names = names[0], pd.Index([*names[1], name])
    elif extra:
        notes.append(left_out(f"each line's {' and '.join(extra)}", "metadata"))
    return from_cells((rows, cols, values), names, options, "zero"), notes


def read_ldac(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """Terms count from 0, and a term that a line repeats adds up."""
    cells, labels, counts, lines, _ = _parse(file, options)
    for label, count, line in zip(labels, counts, lines, strict=True):
        if label != str(count):
            raise InputError(
                f"Line {line} promises {label or 'no'} terms, and has {count}. Correct it, or pass "
                "format='svmlight' if the leading number is a label."
            )
    names = positions(len(labels), int(cells[1].max()) + 1)
    matrix = from_cells(cells, names, options, "zero", "sum")
    notes = ["terms counted from 0"]
    if options.duplicates == "error" and len(matrix._values) < np.count_nonzero(cells[2]):
        notes.append("added up repeated terms (see duplicates)")
    return matrix, notes


def read_uci(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """``docword.x.txt``, whose words are named by any ``vocab.x.txt`` beside it."""
    text = Numbers(file, options, "#")
    n_docs, n_words, count = (
        text.sizes(1, f"the number of {things}")[0] for things in ("documents", "words", "counts")
    )
    names, notes = positions(n_docs, n_words), []
    text.peek()
    docs, words, values = text.columns("iif")
    text.check_count(len(values), count)
    cells = text.positions(docs, n_docs, "document"), text.positions(words, n_words, "word"), values
    name = plain_name(PurePosixPath(file.name).name)
    with parsing():
        listed = file.beside(f"vocab{name[7:]}") if name.lower().startswith("docword") else None
    if listed is not None:
        vocabulary = text_of(listed, options).strip("\n").split("\n")
        if len(vocabulary) == len(set(vocabulary)) == n_words:
            names, notes = (names[0], pd.Index(vocabulary)), [f"words from {listed.name}"]
        else:
            notes = [f"ignored {listed.name}, which does not list {n_words:,} different words"]
    return from_cells(cells, names, options, "zero"), notes


def _lines(text: str) -> list[str]:
    """The lines, with spaces for separators and without comments."""
    if mark := _FIRST_MARK.search(text[: 1 << 16]):
        text = text.replace(mark[1], " ")
    lines = text.replace('"', "").split("\n")
    return [line.partition("#")[0] for line in lines] if "#" in text else lines


def _parse(file: File, options: Options) -> _Pairs:
    found = _Pairs((np.empty(0),) * 3, [], np.empty(0), [], [])
    counts, parts, batch, size = [], [], [], 0
    for number, line in enumerate(_lines(text_of(file, options)), 1):
        if not line.strip():
            continue
        if not (match := _LINE.fullmatch(line)):
            odd = [s for s in line.split()[1:] if not re.fullmatch(rf"(?i){_PAIR}|qid:\S+", s)]
            raise InputError(
                f"{[*odd, line][0][:40]!r} on line {number} is not an index:value pair. Correct it."
            )
        if not match[3] and not _LABEL.fullmatch(match[1] or ""):
            raise InputError(f"Line {number} has neither a label nor pairs. Delete it.")
        found.labels.append(match[1] or "")
        found.queries.append((match[2] or "").strip()[4:])
        found.lines.append(number)
        counts.append(match[3].count(":"))
        batch.append((number, match[3]))
        if (size := size + len(line)) > _BATCH:
            parts += _numbers(batch, options)
            batch, size = [], 0
    if not (parts := parts + _numbers(batch, options)):
        raise InputError("The file has no index:value pair. Check that it is complete.")
    pairs, rows = np.concatenate(parts), np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    cells = rows, pairs["index"].copy(), pairs["value"].copy()
    return found._replace(cells=cells, counts=np.array(counts))


def _numbers(batch: list[tuple[int, str]], options: Options) -> list[np.ndarray]:
    text = "\n".join(" ".join(pairs for _, pairs in batch).split()).replace(":", " ")
    text = text.replace(",", ".") if options.decimal == "," and "." not in text else text
    try:
        return [parse(text, np.dtype([("index", np.int64), ("value", float)]))] if text else []
    except ValueError:
        faults = (not_a_number(p.split(":")[1], n) for n, pairs in batch for p in pairs.split())
        default = InputError(f"Lines {batch[0][0]}-{batch[-1][0]} are not plain numbers.")
        raise next(filter(None, faults), default) from None
