"""How a file may spell numbers, gaps, yes and no, and runs of names."""

import re
from collections import Counter
from collections.abc import Collection, Iterable

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "?", "#N/A", "<NA>", "NULL", "null")
# "none" can be a category, so these mean missing, in any case, only among numbers.
MISSING_NUMBER = frozenset({code.lower() for code in MISSING} | {"none", "-nan"})
_YES_NO = {"y": "n", "yes": "no", "true": "false"}
TRUTH = dict.fromkeys(_YES_NO, 1.0) | dict.fromkeys(_YES_NO.values(), 0.0)
OPPOSITES = _YES_NO | {no: yes for yes, no in _YES_NO.items()}
GROUP_MARKS = " '\u2019\xa0\u202f"
# What a spreadsheet would run, behind any apostrophes that stop it from doing so. Some skip
# leading space, and take the full-width signs for the plain ones.
FORMULA = re.compile(r"'*(?:[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20])")


def _number(decimal: str, group: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{GROUP_MARKS}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return rf"[-+\u2212]?(?:{digits}(?:e[-+]?[0-9]+)?|inf|infinity)"


# By decimal mark.
NUMBER = {mark: re.compile(_number(mark, other), re.I) for mark, other in (".,", ",.")}

_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(other + GROUP_MARKS))
    for mark, other in (".,", ",.")
}
_INTEGER = re.compile("0|-?[1-9][0-9]{0,99}")
_YEAR = re.compile("(?:1[89]|20)[0-9][0-9]")
_CODE = re.compile("0[0-9]+")
_SIGN = re.compile(r"(?<=[0-9])\s?([%$€£¥])$|(?<![^-+\u2212])([$€£¥])\s?")


def to_float(field: str, decimal: str) -> float:
    """The value of a field that is a number: under this mark, if it could be under either."""
    if not NUMBER[decimal].fullmatch(field):
        decimal = "," if decimal == "." else "."
    return float(field.translate(_TO_PYTHON[decimal]))


def split_unit(field: str) -> tuple[str, str]:
    """``26`` and ``%`` from ``26%``, and likewise for money. Anything else has no unit."""
    if (sign := _SIGN.search(field)) and is_number(bare := _SIGN.sub("", field, 1)):
        return bare, sign[1] or sign[2]
    return field, ""


def is_integer(field: str) -> bool:
    """Whether ``int`` would give the same spelling back."""
    return bool(_INTEGER.fullmatch(field))


def is_code(field: str) -> bool:
    """Whether it has a leading zero, as ``007`` does."""
    return bool(_CODE.fullmatch(field))


def is_number(field: str) -> bool:
    """Whether it reads as a quantity, with either decimal mark; ``007`` reads as a name."""
    return bool(NUMBER["."].fullmatch(field) or NUMBER[","].fullmatch(field)) and not is_code(field)


def is_word(field: str) -> bool:
    """Whether it is neither a number nor a mark for a missing one."""
    return field.lower() not in MISSING_NUMBER and not is_number(field)


def kind_of(field: str) -> str:
    """``number``, a unit such as ``%``, ``yes/no`` or ``text``; nothing for a gap."""
    if not is_word(field):
        return "number" if is_number(field) else ""
    return "yes/no" if field.lower() in TRUTH else split_unit(field)[1] or "text"


def usual_kind(fields: Iterable[str]) -> str:
    """The commonest kind, so that one stray field does not decide."""
    counts = Counter[str]()
    for field, n in Counter(fields).items():
        counts[kind_of(field)] += n
    del counts[""]
    if counts["text"]:  # Yes, no and maybe are categories.
        counts["text"] += counts.pop("yes/no", 0)
    return max(sorted(+counts), key=counts.__getitem__, default="")


def mostly_words(fields: Iterable[str]) -> bool:
    """Whether words outnumber numbers."""
    return usual_kind(fields) in ("text", "yes/no")


def is_year(field: str) -> bool:
    """Whether it could be a year, from 1800 to 2099."""
    return bool(_YEAR.fullmatch(field))


def distinct(fields: Collection[str]) -> bool:
    """Whether the fields could name an axis: none is empty and none repeats."""
    return len(set(fields) - {""}) == len(fields)


def counts_up(fields: Collection[str], start: int = 0) -> bool:
    """Whether the fields are ``start``, ``start + 1``, ..., as pandas' default names are."""
    return all(field == str(i) for i, field in enumerate(fields, start))


def one_series(fields: Iterable[str]) -> bool:
    """Whether the fields differ only in a number, as ``g1``, ``g2`` and ``g10`` do."""
    return len({re.sub("[0-9]+", "0", field) for field in fields}) == 1
