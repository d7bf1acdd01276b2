"""From the way that a file spells names to the names: integers, look-alikes and repeats."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from coclust_ppl._reading.options import Options, counted, plural
from coclust_ppl._reading.spelling import is_integer

# 501.0, or as np.savetxt writes it. Three zeros could be thousands.
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,14})(?:\.(?!000$)0+)?")
_EXPONENT = re.compile(r"-?[0-9]\.[0-9]+[eE]\+(0[0-9]|1[0-4])")
# Full-width letters are ASCII's, and these others do not show.
_PLAIN: dict[int, int | None] = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN |= dict.fromkeys(map(ord, "\xad\u200b\u200e\u200f\u2060\ufeff"))


def read_names(
    fields: Iterable[Any],
    axis: str,
    options: Options,
    comma: bool = False,
    known: pd.Index | None = None,
) -> tuple[pd.Index, list[str]]:
    """Integers if every field is one, otherwise text; or else the type of ``known``. And notes.

    ``comma`` says that the file has decimal commas.
    """
    codes, distinct = pd.Series(fields, dtype=object).factorize()
    spelt, notes = list(distinct), list[str]()
    if known is not None:
        return pd.Index(_as_known(spelt, known), tupleize_cols=False)[codes], notes
    names: Sequence[Any] = spelt
    if all(map(is_integer, spelt)):
        names = list(map(int, spelt))
    elif "spelling" not in options.keep:
        if all(_whole(s, comma) is not None for s in spelt):
            names = [_whole(s, comma) for s in spelt]
            example = next(s for s in spelt if not is_integer(s))
            notes = [f"{axis} names such as {example} as integers (see keep='spelling')"]
        else:
            names, notes = unify(spelt, f"{axis} name")
    return pd.Index(names, tupleize_cols=False)[codes], notes


def unify(spelt: Sequence[str], what: str) -> tuple[list[str], list[str]]:
    """Distinct texts, with those that look the same spelt one way. And notes."""
    looks = list(map(_look, spelt))
    times = Counter(looks)
    texts = [look if times[look] > 1 else s for s, look in zip(spelt, looks, strict=True)]
    notes = []
    if shared := [look for look, n in times.items() if n > 1]:
        which = f"the {what}" if len(shared) == 1 else f"{counted(len(shared), what)} such as"
        notes.append(f"merged the spellings of {which} {shared[0]!r} (see keep='spelling')")
    cases: dict[str, str] = {}
    for look in times:
        if (other := cases.setdefault(look.casefold().removesuffix("."), look)) != look:
            notes.append(f"the {plural(what)} {other!r} and {look!r} are alike, and stay apart")
            break
    return texts, notes


def is_whole(field: str) -> bool:
    """Whether it is a whole number, even if it is written as ``501.0``."""
    return is_integer(field) or _whole(field, comma=True) is not None


def joined(parts: Sequence[str]) -> str:
    """One name from the headings of a column, or the labels of a row."""
    return " / ".join(dict.fromkeys(filter(None, parts)))


def numbered(names: pd.Index) -> pd.Index:
    """Distinct names, in which a second ``x`` is ``x-1``."""
    taken, times, result = set(map(str, names)), Counter[str](), []
    for name in map(str, names):
        new = name
        while times[name] and new in taken:
            new = f"{name}-{times[name]}"
            times[name] += new in taken
        times[name] += 1
        taken.add(new)
        result.append(new)
    return pd.Index(result)


def _look(text: str) -> str:
    if text.isascii() and text.isprintable() and "  " not in text:
        return text
    return " ".join(unicodedata.normalize("NFC", text.translate(_PLAIN)).split())


def _whole(field: str, comma: bool = False) -> int | None:
    field = field.replace(",", ".") if comma else field
    if found := _WHOLE.fullmatch(field):
        return int(found[1])
    return int(float(field)) if _EXPONENT.fullmatch(field) and float(field).is_integer() else None


def _as_known(spelt: list[str], known: pd.Index) -> list[Any]:
    lookup: dict[str, Any] = {_look(str(name)): name for name in known}
    lookup |= {str(name): name for name in known}

    def name(field: str) -> Any:
        if field in lookup or known.dtype.kind not in "iuf":
            return lookup.get(field, lookup.get(_look(field), field))
        whole = int(field) if is_integer(field) else _whole(field)
        return field if whole is None else whole

    return list(map(name, spelt))
