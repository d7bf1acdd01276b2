"""What stands above and below a table: titles, further lines of headings, and notes."""

import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import islice

from coclust_ppl._reading.names import joined
from coclust_ppl._reading.options import Options, left_out, on_lines
from coclust_ppl._reading.spelling import (
    MISSING_NUMBER,
    TRUTH,
    distinct,
    is_number,
    is_word,
    is_year,
    mostly_words,
)
from coclust_ppl._reading.totals import is_total

# A line's number and its fields.
Line = tuple[int, list[str]]

_LABEL = r"sources?|notes?|footnotes?|nb|key|legend|quelle|fuente|fonte|bron|anmerkung(?:en)?"
_LABELLED = re.compile(rf'(?i)"?(?:{_LABEL}) ?[0-9]* ?:')
# How notes start, and names seldom do.
NOTE = re.compile(
    rf'(?i)"?(?:(?:{_LABEL}) ?[0-9]* ?:|[*#†‡©]+ ?\w+ \w|[(\[][0-9a-z]{{1,2}}[)\]] \w'
    r"|\(?[0-9]+ rows?\b|(?:data (?:from|source|as of)|last updated?|copyright|figures \w+"
    r"|(?:generated|exported|downloaded|extracted|retrieved|printed|created) (?:on|by|at|from)"
    r"|end of (?:report|table|file))\b|```)"
)
_SENTENCE = re.compile(
    r"\w.*(?:\w: \S|\w (?i:is|are|was|were|has|have|may|includes?|excludes?) \w)"
)
_UNITS = re.compile(r"(?i)units?|[(\[].*[)\]]|")
_RULE = re.compile("[-=]*")
_MOST_NOTES, _MOST_HEADERS = 100, 4


def filled(fields: list[str]) -> int:
    """How many fields there are up to the last that is not empty."""
    return next((i for i in range(len(fields), 0, -1) if fields[i - 1]), 0)


def margin_of(lines: Iterable[Line]) -> int:
    """How many columns on the left are empty."""
    return min((next(i for i, s in enumerate(f) if s) for _, f in lines if any(f)), default=0)


def widths(head: list[Line]) -> tuple[int, int]:
    """The usual number of fields, and how many of them are more than trailing separators."""
    lines = [fields for _, fields in head if any(fields)]
    lines = [f for f in lines if not (_is_comment(f) or _LABELLED.match(f[0]))] or lines
    lines = [fields for fields in lines if len(fields) > 1 or not is_word(fields[0])] or lines
    counts = Counter(map(len, lines))
    usual = max(counts, key=lambda width: (counts[width], width))
    return usual, max(filled(fields) for fields in lines if len(fields) == usual)


def _is_comment(fields: list[str]) -> bool:
    return fields[0].startswith("# ") or (fields[0] == "#" and len(fields) > 1)


def split_titles(
    head: list[Line], usual: int, needed: int, header: bool | None
) -> tuple[list[Line], list[Line]]:
    """The lines above the table, and its own. What is not plainly a title stays, to be refused."""

    def fits(fields: list[str]) -> bool:
        return len(fields) >= needed and 0 < filled(fields) <= usual

    def is_title(fields: list[str]) -> bool:
        if not fits(fields):
            return fields[0].startswith("#") or (_lone_word(fields) and needed > 1)
        padded = _lone_word(fields) and bool(fields[0]) and needed > 1 and header is not False
        return padded or fields[0].startswith("# ")

    def is_heading(names: list[str], below: int) -> bool:
        seen = {field for _, fields in head[below:] for field in fields[1:]}
        return bool(names) and all(is_word(name) and name not in seen for name in names)

    if header is not False and (end := _after_preamble(head, usual, needed)):
        return head[:end], head[end:]
    start = next((i for i, (_, f) in enumerate(head) if fits(f) and not is_title(f)), None)
    if start is None:
        return [], head
    if start and is_heading(head[start][1][1:needed], start + 1):
        above = [fields for _, fields in head[:start] if any(fields)]
        if not any(is_number(fields[0]) for fields in above):
            return head[:start], head[start:]
    if start and header is not False:
        number, fields = head[start - 1]
        if _is_comment(fields):  # np.savetxt writes its header as a comment.
            names = fields[1:] if fields[0] == "#" else [fields[0][2:], *fields[1:]]
        else:  # R leaves out the corner.
            names = ["", *fields] if len(fields) > 1 else []
        remark = any(name.endswith(":") for name in names)
        if len(names) == needed and not remark and (header or is_heading(names[1:], start)):
            start -= 1
            head = [*head[:start], (number, names), *head[start + 1 :]]
    titles = [i for i in range(start) if any(head[i][1])]
    if not all(is_title(head[i][1]) for i in titles):
        start = next(i for i in titles if not is_title(head[i][1]))
        return head[:start], head[start:]
    end = titles[-1] + 1 if titles else 0
    return head[:end], head[end:]


def _lone_word(fields: list[str]) -> bool:
    texts = [field for field in fields if field]
    return len(texts) == 1 and is_word(texts[0])


def _after_preamble(head: list[Line], usual: int, needed: int) -> int:
    """Where a full header follows lines such as ``Updated,2024-03-01``; otherwise 0."""
    margin = margin_of(head)
    width = needed - margin
    start = next((i for i, (_, f) in enumerate(head) if sum(map(bool, f)) > 2 - (width < 4)), 0)
    above = [[field for field in fields if field] for _, fields in head[:start] if any(fields)]
    if not above or not all(is_word(texts[0]) for texts in above) or start + 1 == len(head):
        return 0
    (number, fields), (last, before) = head[start], head[start - 1]
    names = fields[margin + 1 : needed]
    if len(fields) < needed or filled(fields) > usual or not names or not distinct(names):
        return 0
    apart = number > last + 1 or not any(before)
    if not apart and not any(before[: margin + 1]):  # A line of group names.
        return 0
    below = [s for _, line in head[start + 1 : start + 21] for s in line[margin + 1 : needed]]
    if all(map(is_year, names)) and not all(map(is_year, filter(None, below))):
        return start * (apart and len(names) > 1)
    headings = all(map(_is_heading, names)) and not set(names) & set(below)
    labelled = all(len(texts) == 1 or texts[0].endswith(":") for texts in above)
    return start * (headings and not mostly_words(below) and (apart or labelled))


def merge_headers(head: list[Line], needed: int, options: Options) -> tuple[list[Line], list[str]]:
    """The lines with one header in place of several, and a note if there were several."""
    lines = [(n, (f + [""] * needed)[:needed]) for n, f in head if any(f)][: _MOST_HEADERS + 20]
    margin = margin_of(lines)
    if options.header is False or needed - margin < 3 or len(lines) < 4:
        return head, []
    corners, inner = [f[margin] for _, f in lines], [f[margin + 1 :] for _, f in lines]
    main = _main_header(corners, inner)
    if main is None or any(filled(f) > needed for n, f in head if n <= lines[max(main, 1)][0]):
        return head, []
    end = max(main, 1)
    # pandas gives the name of the index a line of its own.
    named = main > 0 and not any(inner[end + 1]) and all(corners[: end + 1]) and all(inner[0])
    corner = corners[end + 1] if named else corners[main] or next(filter(None, corners[:end]), "")
    levels = [_spread(names) if i < main else names for i, names in enumerate(inner[: end + 1])]
    # Cells that are merged downwards leave their name above.
    names = [
        next(filter(None, column[::-1]), "") for column in zip(*inner[: main + 1], strict=True)
    ]
    numbers = [number for number, _ in lines[: end + 1 + named]]
    if "headers" in options.keep or not distinct(names):
        names = [
            joined(column if own else [name])
            for name, own, column in zip(names, inner[main], zip(*levels, strict=True), strict=True)
        ]
        note = f"joined the headings on {on_lines(numbers)}"
    else:
        others = [number for i, number in enumerate(numbers[: end + 1]) if i != main]
        note = left_out(f"the headings on {on_lines(others)}", "headers")
    header = numbers[main], [*[""] * margin, corner, *names]
    return [header, *(line for line in head if line[0] > numbers[-1])], [note]


def _main_header(corners: list[str], inner: list[list[str]]) -> int | None:
    """Of several lines of headings, the one that names the columns; None if there is only one."""
    # A rule under the header, or its units with a dash where there is none.
    dashed = _RULE.fullmatch(corners[1]) and any(s[:1] in ("-", "=") for s in inner[1])
    words = corners[0] and not any(map(is_number, [*inner[0], *inner[1]]))
    if dashed and words and distinct(inner[0]) and not any(map(_RULE.fullmatch, corners[2:])):
        rule = all(map(_RULE.fullmatch, inner[1]))
        if rule or not mostly_words(field for fields in inner[2:] for field in fields):
            return 0
    for end in range(1, min(_MOST_HEADERS, len(inner) - 2)):
        above, names = inner[:end], [name for name in inner[end] if name]
        below = [field for fields in inner[end + 1 :] for field in fields if field]
        groups = [field for fields in above for field in fields if field]
        years = all(map(is_year, groups))
        if not groups or not (years or all(map(_is_heading, groups))) or not below:
            return None
        if 2 * len(names) <= len(inner[end]) or set(names) & set(below):
            continue
        if mostly_words(below):  # Among categories, only many lines show that a word is not one.
            plain = len(inner) > end + 4 and 3 * len(set(below)) < len(below)
            if not plain or not all(map(_is_heading, names)) or set(groups) & set(below):
                continue
        elif all(map(is_year, names)):
            if years or any(map(is_year, below)) or distinct(above[-1]):
                continue
        elif not all(map(_is_heading, names)):
            continue
        if end == 1 and distinct(above[0]):
            if _UNITS.fullmatch(corners[1]) and corners[0]:
                return 0
            if corners[0] or not corners[1] or not distinct(inner[1]):
                return None
        # A row of data would have a name, and a heading above it.
        elif mostly_words(below) and corners[0] and corners[end] and all(above[0]):
            return None
        later = inner[end + 1]
        if distinct(inner[end]) or not any(later) or not all(map(_is_heading, filter(None, later))):
            return end
        if mostly_words(below):
            return end
    return None


def _is_heading(field: str) -> bool:
    """Whether it is a word that could not be a value or a mark for a missing one."""
    lower = field.lower()
    plain = lower not in MISSING_NUMBER and lower not in TRUTH and not is_number(field)
    return plain and (field == "%" or any(map(str.isalnum, field)))


def _spread(groups: list[str]) -> list[str]:
    """Merged cells have their text in the first only."""
    spread = groups[:1]
    for group in groups[1:]:
        spread.append(group or spread[-1])
    return spread


def without_footer(
    lines: Iterable[Line], needed: int, usual: int, options: Options, notes: list[str]
) -> Iterator[Line]:
    """The lines down to the notes below the table. It adds to ``notes``."""
    source = iter(lines)
    top = list(islice(source, 50))
    held = deque(top)
    for line in source:
        held.append(line)
        if len(held) > _MOST_NOTES:
            yield held.popleft()
    tail = list(held)
    end = _footer(tail, top, needed, usual) if needed - margin_of(top) > 1 else len(tail)
    footer = [(number, fields) for number, fields in tail[end:] if any(fields)]
    if not footer or any(_holds_values(fields) for _, fields in footer):
        yield from tail
    elif "notes" in options.keep:
        yield from tail[:end]
        yield from ((n, fields + [""] * (usual - len(fields))) for n, fields in footer)
    else:
        while not any(tail[end - 1][1]):
            end -= 1
        yield from tail[:end]
        notes.append(left_out(f"the notes on {on_lines([n for n, _ in footer])}", "notes"))


def _holds_values(fields: list[str]) -> bool:
    """Whether a line below the notes is of another table, which must not be lost with them."""
    first, *rest = filter(None, fields)
    remark = NOTE.match(" ".join([first, *rest])) or is_total(first) or first.endswith(":")
    return bool(rest) and all(map(is_number, rest)) and not remark


def _is_prose(text: str) -> bool:
    """Whether it has several words that a name would capitalise, or several and a year."""
    words = text.split()[1:]
    return sum(is_year(w.strip("().")) or (w.islower() and len(w) > 3) for w in words) > 1


def _footer(tail: list[Line], top: list[Line], needed: int, usual: int) -> int:
    """Where the notes start. A named row without values is not one, nor is a line cut short."""
    margin, numeric = margin_of(top), any(f and is_number(f[-1]) for _, f in top)

    def text(fields: list[str]) -> str:
        return " ".join(filter(None, fields))

    def is_data(fields: list[str]) -> bool:
        values = list(filter(None, fields[margin + 1 :]))
        full = len(values) == needed - margin - 1
        if not values or _LABELLED.match(text(fields)):
            return False
        # A row may be named "#".
        named = fields[0] == "#" and full and (is_number(fields[-1]) or not numeric)
        if _is_comment(fields) and not named:
            return False
        if len(fields) < needed or filled(fields) > usual:
            return False
        return full or any(map(is_number, values)) or not NOTE.match(text(fields))

    last = next((i for i in range(len(tail) - 1, -1, -1) if is_data(tail[i][1])), None)
    rows = [(n, fields) for n, fields in top if is_data(fields)]
    if last is None or len(rows) < 2:
        return len(tail)
    names = [fields[margin] for _, fields in rows[1:]]
    # Neither blank lines nor sentences set notes apart if the table has them too.
    spaced = 3 * (rows[-1][0] - rows[0][0]) > 5 * (len(rows) - 1)
    wordy = any(NOTE.match(name) or _SENTENCE.match(name[:200]) for name in names)
    wordy |= sum(filled(fields) == margin + 1 for _, fields in tail[1:last]) > 1
    above = tail[last][0] + sum(field.count("\n") for field in tail[last][1])
    for i in range(last + 1, len(tail)):
        number, fields = tail[i]
        if not any(fields):
            continue
        line, fits = text(fields)[:200], len(fields) >= needed and filled(fields) <= usual
        apart, above = number > above + 1 and not spaced, number
        first, *rest = filter(None, fields)
        if _LABELLED.match(line) or (first[0] == "#" and not wordy and " " in line):
            return i
        if not is_word(first) and not (apart and rest and all(map(is_word, rest))):
            if NOTE.match(line):  # "12 rows"
                return i
            break
        prose = _is_prose(line) and not any(map(_is_prose, names))
        if (NOTE.match(line) or _SENTENCE.match(line) or prose) and not (wordy and (fits or rest)):
            return i
        titled = " " in line or _LABELLED.match(f"{line}:")
        if apart and (titled or not fits) and not (rest and all(map(is_number, rest))):
            return i
        if not fits:
            longer = not rest and line.count(" ") > max(1, *(name.count(" ") for name in names))
            return i if longer or is_total(first) else len(tail)
    return len(tail)
