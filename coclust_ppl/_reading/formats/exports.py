"""Wide tables that a known program wrote, so that their parts need no guessing.

Each is told by its first lines, in text or in a workbook: GCT; the tables of BIOM, QIIME, mothur
and featureCounts; and World Bank and survey exports. GEO's is cut from its file first.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from coclust_ppl._data.entries import heads_values
from coclust_ppl._reading.files import choose
from coclust_ppl._reading.formats.margins import Line, filled, margin_of
from coclust_ppl._reading.names import joined
from coclust_ppl._reading.options import Options, counted, left_out, on_lines
from coclust_ppl._reading.spelling import mostly_words
from coclust_ppl._reading.table import FIELD, Roles, Table
from coclust_ppl.models.errors import InputError

_GCT_IDS = frozenset({"name", "id", "description"})
_BIOM_CORNER = re.compile(r"(?i)# ?(otu|asv|zotu|feature)[ _-]?(id|table)?")
_LINEAGE = re.compile(r"(?i)taxonomy|consensus ?lineage|confidence")
_FEATURE_COUNTS = ("geneid", "chr", "start", "end", "strand", "length")
_BANK_NAMES = ("country name", "indicator name", "series name", "time")
_BANK_CODES = ("country code", "indicator code", "series code", "time code")
_BANK_YEAR = re.compile(r"(?i)[0-9]{4}([QM][0-9]+)?( \[YR.*\])?")
_WHOLE_ANSWER = re.compile("(?i)(open-ended )?response|")
_COLLECTOR_FIELDS = re.compile(
    "collectorid|(start|end)date|ipaddress|emailaddress|(first|last)name|customdata[0-9]*"
)
_IMPORT_ID = re.compile(r"""(?i)\{\s*["']?ImportId["']?\s*:\s*["']?([^"',}]*)""")
_QUESTION = re.compile(r"(?i)(\w+?_)?QID[0-9]")
# Timers, the browser's details, and the order in which things were shown.
_ABOUT_QUESTION = re.compile(
    r"(?i).*[ _-](first[ _]click|last[ _]click|page[ _]submit|click[ _]count|do(_\w+)?|browser"
    r"|version|os|operating system|resolution)"
)
_RESPONSE_FIELDS = re.compile(
    r"(?i)(start|end|recorded)date|status|responsetype|ipaddress|progress|duration(inseconds)?"
    r"|finished|response(id|set)|recipient(lastname|firstname|email)|name|emailaddress"
    r"|external(data)?reference|location(latitude|longitude|accuracy)|distributionchannel"
    r"|userlanguage|q(recaptchascore|relevantid\w+|ballotboxstuffing|url|totalduration)"
)


@dataclass(frozen=True)
class Export:
    """The parts of such a table.

    Attributes
    ----------
    name : what messages call it.
    header : the line that names the columns.
    roles : the columns that are not data.
    headings : other lines that describe the columns.
    end : the last line above the data, if that is not one of those.
    n_rows : how many rows it declares.
    part : a column that tells apart several tables, of which ``variable`` picks one.
    boxes : for each question with boxes to tick, its columns.
    """

    name: str
    header: Line
    roles: Roles
    headings: Sequence[Line] = ()
    end: int = 0
    n_rows: int | None = None
    part: int | None = None
    boxes: Sequence[Sequence[int]] = ()

    def split(self, head: list[Line], options: Options) -> tuple[list[Line], list[Line], list[str]]:
        """The lines above the table, its own with one header, and notes."""
        number, names = self.header
        end = max(self.end, number, *(n for n, _ in self.headings))
        notes, times, every = [], Counter(names), "headers" in options.keep
        if self.headings:
            roles = {*self.roles.labels, *self.roles.metadata}
            names = [
                joined([name, *(fields[j] for _, fields in self.headings if j < len(fields))])
                if name and j not in roles and (every or times[name] > 1)
                else name
                for j, name in enumerate(names)
            ]
            lines = on_lines([*(n for n, _ in self.headings), *[self.end] * bool(self.end)])
            notes = [left_out(f"the headings on {lines}", "headers")] * (not every)
        titles = [line for line in head if line[0] < number and self.n_rows is None]
        return titles, [(number, names), *(line for line in head if line[0] > end)], notes

    def describe(self, table: Table, options: Options) -> Table:
        """The table with its roles, once it has been read to the end."""
        if self.n_rows not in (None, len(table.records) - 1):
            raise InputError(
                f"The header promises {counted(self.n_rows or 0, 'row')}, and the file has "
                f"{len(table.records) - 1:,}. Check that it is complete, or correct the header."
            )
        table = replace(table, headed=True, export=self.roles, ambiguous=[])
        if self.boxes:
            table = _ticked(table, self.boxes)
        if self.part is None:
            options.refuse(("variable",), self.name)
            return table
        parts = [record.split(FIELD, self.part + 1)[self.part] for record in table.records]
        names = list(dict.fromkeys(parts[1:]))
        given = None if options.variable is None else str(options.variable)
        name = choose("variable", given, names, names)
        kept = [i for i, part in enumerate(parts) if not i or part == name]
        return replace(
            table,
            records=[table.records[i] for i in kept],
            lines=[table.lines[i] for i in kept],
            notes=table.notes + [f"only label {name!r} (see variable=)"] * (len(names) > 1),
        )


def recognise(head: list[Line]) -> Export | None:
    """The export that starts with these lines, if any."""
    lines, margin = [line for line in head if any(line[1])], margin_of(head)
    # A spreadsheet's user may have put a title above it.
    for start in range(min(len(lines), 6)):
        for test in _TESTS:
            if found := test(lines[start:], margin):
                return found
        if sum(map(bool, lines[start][1])) > 2 and not lines[start][1][margin].startswith("#"):
            break
    return None


def geo(header: Line, titles: Sequence[Line]) -> Export:
    """A data set describes its genes in columns beside those of its samples."""
    margin, names = margin_of([header]), header[1][: filled(header[1])]
    lead = next((j for j, name in enumerate(names) if name.upper() == "ID_REF"), margin)
    samples = [name.upper().startswith("GSM") for name in names]
    metadata = [j for j in range(margin, len(names)) if any(samples) and not samples[j]]
    headings = [(number, fields) for number, fields in titles if filled(fields) == len(names)]
    return Export("GEO", header, Roles([lead], metadata), headings)


def _gct(lines: list[Line], margin: int) -> Export | None:
    """The version; the numbers of rows, columns and (in 1.3) their fields; then the table."""
    if not (version := re.fullmatch(r"# ?1[.,]([23])", " ".join(filter(None, lines[0][1])))):
        return None
    sizes = " ".join(lines[1][1]).split() if len(lines) > 2 else []
    if len(sizes) not in (2, 4) or not all(re.fullmatch("[0-9]{1,15}", size) for size in sizes):
        raise InputError(
            f"Line {lines[0][0]} says GCT, so the next must give the numbers of rows and columns. "
            "Correct it, or pass format='text'."
        )
    n_rows, n_cols, n_fields, n_headings = [*map(int, sizes), int(version[1] == "2"), 0][:4]
    if (found := filled(lines[2][1]) - margin - 1 - n_fields) != n_cols:
        raise InputError(
            f"Line {lines[1][0]} promises {counted(n_cols, 'column')} of values, and line "
            f"{lines[2][0]} names {max(found, 0):,}. Correct one of them."
        )
    lead, *others = (name.lower() for name in lines[2][1][margin:])
    if lead not in _GCT_IDS and (moved := sorted(_GCT_IDS.intersection(others[n_fields:]))):
        raise InputError(
            f"Line {lines[2][0]} has {moved[0]!r} among the samples, but GCT's names and "
            "descriptions come first. Move their columns back."
        )
    roles = Roles([margin], range(margin + 1, margin + 1 + n_fields))
    return Export(f"GCT 1.{version[1]}", lines[2], roles, lines[3 : 3 + n_headings], n_rows=n_rows)


def _biom(lines: list[Line], margin: int) -> Export | None:
    """``#OTU ID``, the samples, and then any columns that describe the observations."""
    number, names = lines[0]
    if [name.upper() for name in names[:2]] == ["#OTU", "ID"]:  # Separated by spaces.
        names = ["#OTU ID", *names[2:]]
    end = filled(names)
    if end < margin + 2:
        return None
    # A spreadsheet's user may have moved the ids to the end, where a list can have them too.
    lead = margin if _BIOM_CORNER.fullmatch(names[margin]) else end - 1
    if not _BIOM_CORNER.fullmatch(names[lead]) or (lead > margin and any(map(heads_values, names))):
        return None
    metadata = [j for j in range(margin, lead) if _LINEAGE.fullmatch(names[j])]
    for j in range(end - 1, lead + 1, -1):
        words = mostly_words(fields[j] for _, fields in lines[1:] if j < len(fields))
        if not (words or _LINEAGE.fullmatch(names[j])):
            break
        metadata.append(j)
    return Export("BIOM table", (number, names), Roles([lead], metadata))


def _qiime(lines: list[Line], margin: int) -> Export | None:
    """QIIME 2's metadata: ids, and under the header the lines that declare the columns' types."""
    directives = list(takewhile(lambda line: line[1][0].lower().startswith("#q2:"), lines[1:]))
    if not directives:
        return None
    return Export("QIIME 2 metadata", lines[0], Roles([margin], []), directives)


def _mothur(lines: list[Line], margin: int) -> Export | None:
    """A shared file has a table for each distance at which OTUs were formed: its label."""
    names = lines[0][1][: filled(lines[0][1])]
    keys = {_key(name): j for j, name in enumerate(names) if name[:1].lower() in "lgn"}
    # The count is named after what it counts, and is the third column as mothur writes it.
    third = "".join(map(_key, names[margin + 2 : margin + 3]))
    usual = (keys.get("label"), keys.get("group")) == (margin, margin + 1)
    count = third if usual and re.fullmatch(r"num\w+", third) else "numotus"
    if not {"label", "group", count} <= set(keys):
        return None
    roles = Roles([keys["group"]], [keys["label"], keys[count]])
    return Export("mothur", lines[0], roles, part=keys["label"])


def _feature_counts(lines: list[Line], margin: int) -> Export | None:
    """Each gene's place and length come before the samples."""
    keys = {name.lower(): j for j, name in enumerate(lines[0][1])}
    if not set(_FEATURE_COUNTS) <= set(keys):
        return None
    lead, *metadata = (keys[name] for name in _FEATURE_COUNTS)
    return Export("featureCounts", lines[0], Roles([lead], metadata))


def _world_bank(lines: list[Line], margin: int) -> Export | None:
    """An indicator's download, or DataBank's, whose columns of labels come in any order."""
    names = {j: name.lower() for j, name in enumerate(lines[0][1]) if name}
    labels = {name: j for j, name in names.items() if name in (*_BANK_NAMES, *_BANK_CODES)}
    others = [name for j, name in names.items() if name not in labels]
    if not {"country name", "country code"} <= set(labels) or any(map(heads_values, others)):
        return None
    if not others or not (len(labels) > 3 or all(map(_BANK_YEAR.fullmatch, others))):
        return None
    named = [labels[name] for name in _BANK_NAMES if name in labels]
    return Export("World Bank", lines[0], Roles(named, sorted(labels.values()), ("..",)))


def _qualtrics(lines: list[Line], margin: int) -> Export | None:
    """Tags, the questions' text and their import ids. Workbooks and old exports lack the last."""
    names = lines[0][1][: filled(lines[0][1])]
    second, third = ([*fields, *[""] * len(names)] for _, fields in [*lines, *[(0, [])] * 2][1:3])
    columns = range(margin, len(names))
    for i, fields in ((2, third), (1, second)):
        ids = [_IMPORT_ID.match(fields[j]) for j in columns]
        if 2 * sum(map(bool, ids)) > len(ids):
            keys = {j: match[1] for j, match in zip(columns, ids, strict=True) if match}
            data = [j for j, key in keys.items() if _QUESTION.match(key)]
            data = data or [j for j in keys if not _RESPONSE_FIELDS.fullmatch(_key(names[j]))]
            data = [j for j in data if not _ABOUT_QUESTION.fullmatch(keys[j])]
            labels = [j for j, key in keys.items() if _key(key) in ("recordid", "responseid")]
            roles = Roles(labels[:1], sorted(set(columns) - set(data)))
            return Export("Qualtrics", lines[0], roles, lines[1:i], end=lines[i][0])
    if len(names) > 5000 or "responseid" not in map(_key, [*names, *second[:40]]):
        return None
    labels = [j for j in columns if _key(second[j]) == "responseid"]
    about = [j for j in columns if _RESPONSE_FIELDS.fullmatch(_key(names[j]))]
    if labels and (labels[0] in about or names[labels[0]].upper() == "V1"):
        about += [j for j in columns if re.fullmatch("(?i)V([0-9]|10)", names[j])]
        about += [j for j in columns if _RESPONSE_FIELDS.fullmatch(_key(second[j])) and j > 9]
        timers = (j for j in columns if "timing" in second[j].lower() or "_DO" in names[j].upper())
        about += [j for j in timers if _ABOUT_QUESTION.fullmatch(names[j])]
        return Export("Qualtrics", lines[0], Roles(labels[:1], about), lines[1:2])
    labels = [j for j in about if _key(names[j]) == "responseid"]
    # Its users often delete the lines of headings.
    return Export("Qualtrics", lines[0], Roles(labels, about)) if labels and about[4:] else None


def _survey_monkey(lines: list[Line], margin: int) -> Export | None:
    """Questions, and below them "Response", or the parts of a question that has several columns."""
    if len(lines) < 3 or len(lines[0][1]) != len(lines[1][1]):
        return None
    (number, questions), (end, parts) = lines[:2]
    columns = range(margin, max(filled(questions), filled(parts)))
    about = [j for j in columns if questions[j] and not parts[j]]
    labels = [j for j in about if _key(questions[j]) == "respondentid"]
    named = all(questions[j] or parts[j] for j in columns) and any(parts)
    if not named or not (
        labels or (about and any(map(_WHOLE_ANSWER.fullmatch, filter(None, parts))))
    ):
        return None
    names, groups, question = list(questions), dict[str, list[int]](), ""
    for j in columns:
        question = questions[j] or question
        names[j] = question if _WHOLE_ANSWER.fullmatch(parts[j]) else joined([question, parts[j]])
        # A box that is ticked holds its own heading.
        if {_key(fields[j]) for _, fields in lines[2:] if j < len(fields)} <= {"", _key(parts[j])}:
            groups.setdefault(question, []).extend([j] * (names[j] != question))
    metadata = [j for j in about if _COLLECTOR_FIELDS.fullmatch(_key(questions[j]))]
    boxes = [group for group in groups.values() if len(group) > 1]
    return Export("SurveyMonkey", (number, names), Roles(labels, metadata), end=end, boxes=boxes)


def _ticked(table: Table, boxes: Sequence[Sequence[int]]) -> Table:
    """A ticked box is 1 and the others are 0, unless the question was passed over."""
    lines = [record.split(FIELD) for record in table.records]
    for fields in lines[1:]:
        for group in (group for group in boxes if any(fields[j] for j in group)):
            for j in group:
                ticked = fields[j] and _key(table.first[j]).endswith(_key(fields[j]))
                fields[j] = "1" if ticked else fields[j] or "0"
    notes = [*table.notes, "ticked boxes as 1, and their question's others as 0"]
    return replace(table, records=list(map(FIELD.join, lines)), notes=notes)


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading)).lower()


_TESTS: tuple[Callable[[list[Line], int], Export | None], ...] = (
    _gct,
    _qiime,
    _biom,
    _mothur,
    _feature_counts,
    _world_bank,
    _qualtrics,
    _survey_monkey,
)
