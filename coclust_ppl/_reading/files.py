"""From a path to a file of a known format, and from its bytes to text."""

import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import charset_normalizer

from coclust_ppl._data.convert import show_some
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._reading.options import Options
from coclust_ppl._reading.packing import File, Folder, as_archive, on_disk, open_file, plain_name
from coclust_ppl._reading.table import Table
from coclust_ppl.models.errors import InputError, check_choice

_LOAD = "Load it with {} and pass the result to fit or to Matrix."
_REFUSED = {
    "a JSON file": (rb'\s*\[\s*(\{\s*"|\[)', _LOAD.format("pandas.read_json")),
    "a Feather file of version 1": (rb"FEA1", _LOAD.format("pandas.read_feather")),
    "a web page or XML": (rb"(?i)\s*<(!doctype|html|\?xml)", "Download the data as CSV."),
    "a zstd archive": (rb"\x28\xb5\x2f\xfd", "Unpack it first."),
}
_DAMAGE = (
    OSError,
    EOFError,
    OverflowError,
    RuntimeError,
    ValueError,
    zlib.error,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
)
# The data among the files that KONECT, UCI, the World Bank and QIIME 2 hand out together.
_PRINCIPAL = re.compile(r"(?i)out\..+|docword\..+|API_.+\.csv|.+_Data\.csv|.+\.biom")
_ABOUT = re.compile(r"(?i)(readme|licen[cs]e|copying|citation)\b.*")
_HEAD = 1 << 16
_ENCODINGS = [
    *("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"),
    "cp1252",
]


class MissingExtra(InputError):
    """Nothing is wrong with the file: its reader is not installed."""


class Format(NamedTuple):
    """A file format: how to recognise it, and how to read it.

    Attributes
    ----------
    name : what messages call it.
    options : the options of ``read`` that apply, besides missing, duplicates, member and keep.
    signature : a regular expression for its leading bytes.
    zipped : for a format that is a zip archive, a test of the archive's file names.
    key : for a text format, what the ``format`` option calls it.
    sniff : for a text format, a test of its first lines.
    gather : for a format of several files, the main file of each set in a folder, by its name.
    table : the reader of a format that holds a table, which may be long or wide.
    matrix : the reader of any other format. It returns the matrix, and notes for its repr.
    """

    name: str
    options: tuple[str, ...]
    signature: bytes | None = None
    zipped: Callable[[list[str]], bool] | None = None
    key: str | None = None
    sniff: Callable[[str, Options], object] | None = None
    gather: Callable[[Folder], dict[str, str]] | None = None
    table: Callable[[File, Options], Table] | None = None
    matrix: Callable[[File, Options], tuple[Matrix, list[str]]] | None = None


def load(
    path: str | os.PathLike[str], options: Options, formats: Sequence[Format]
) -> tuple[File, Format, list[str]]:
    """The unpacked file, its format (the first of ``formats`` if none matches), and notes."""
    try:
        if (place := Path(path).expanduser()).is_dir():
            return _member(on_disk(place), options, formats)
        archive = as_archive(file := open_file(place))
        if archive is not None and not _zipped_format(archive, formats):
            return _member(archive, options, formats)
        if options.member is not None:
            raise InputError("member= names a file in an archive or a folder, and this is neither.")
        return file, *_format(file, options, formats)
    except FileNotFoundError:
        raise InputError(
            f"There is no file at {Path(path).absolute()}. Check the path of the local file."
        ) from None
    except InputError:
        raise
    except _DAMAGE as error:
        raise unreadable(error) from None


@contextmanager
def parsing(extra: str | None = None) -> Iterator[None]:
    """Around another library's reader, each of which has its own errors for a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise MissingExtra(
            f"This format needs the {extra!r} extra: from the project's folder, run "
            f"pip install '.[{extra}]'. ({str(error).splitlines()[0]})"
        ) from None
    except BaseException as error:
        # A panic in a reader that is written in Rust is no Exception, and cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise unreadable(error) from error


def choose(option: str, given: str | None, names: Sequence[str], likely: Sequence[str]) -> str:
    """The sheet, variable or member that was asked for, or else the only likely one."""
    if given is None and len(likely) == 1:
        return likely[0]
    if given in names:
        return str(given)
    if not names:
        raise InputError("The file is empty. Check that it was saved or downloaded in full.")
    lack = f"There is no {option} {given!r}. " * (given is not None)
    raise InputError(
        f"{lack}The file holds {show_some(names, 12)}. "
        f"Pass {option}={(likely or names)[0]!r} or another."
    )


def unreadable(error: object) -> InputError:
    """The error for a damaged file."""
    return InputError(
        f"The file cannot be opened ({error}). Check that it is complete and readable."
    )


def refused(kind: str, fix: str | None = None) -> InputError:
    """The error for a kind of file that is recognised but not read."""
    return InputError(f"This is {kind}, which read does not open. {fix or _REFUSED[kind][1]}")


def _member(
    folder: Folder, options: Options, formats: Sequence[Format]
) -> tuple[File, Format, list[str]]:
    """What was asked for in a folder or archive, or else the one thing there that is data."""
    member, names = options.member, folder.names
    for kind in formats:
        sets = kind.gather(folder) if kind.gather else {}
        if sets and (member is None or member in sets):
            file = folder.open(sets[choose("member", member, list(sets), list(sets))])
            return file, kind, []
    if folder.kind == "folder" and not names:
        raise InputError("This folder is empty. Give the path of a file.")
    short = {name: PurePosixPath(name).name for name in names}
    if len(same := [name for name in names if short[name] == member]) == 1:
        member = same[0]
    likely = [name for name in names if _PRINCIPAL.fullmatch(plain_name(short[name]))]
    likely = likely or [name for name in names if not _ABOUT.fullmatch(short[name])] or names
    if folder.kind == "folder" and member is None and len(likely) > 1:
        raise InputError(
            f"This is a folder, which holds {show_some(names, 12)}. Give the path of one file."
        )
    file = folder.open(name := choose("member", member, names, likely))
    notes = [f"member {name!r} of {len(names):,}"] * (member is None and len(names) > 1)
    kind, said = _format(file, options, formats)
    return file, kind, notes + said


def _format(file: File, options: Options, formats: Sequence[Format]) -> tuple[Format, list[str]]:
    """The file's format, and for text a note of its encoding."""
    if options.format is None:
        if (archive := as_archive(file)) is not None:
            if found := _zipped_format(archive, formats):
                return found, []
            raise InputError("This is an archive within an archive. Unpack it first.")
        for kind in formats:
            if kind.signature and re.match(kind.signature, file.data):
                return kind, []
        for name, (start, _) in _REFUSED.items():
            if re.match(start, file.data[:512]):
                raise refused(name)
    head = utf8(file, options)[:_HEAD].decode(errors="ignore")
    notes = [f"encoding {file.encoding}"]
    if options.format is not None:
        keyed = {kind.key: kind for kind in formats if kind.key}
        return keyed[check_choice("format", options.format, tuple(keyed))], notes
    if len(file.data) > _HEAD:
        head = head[: max(map(head.rfind, "\n \t,;"))]
    return next((f for f in formats if f.sniff and f.sniff(head, options)), formats[0]), notes


def _zipped_format(archive: Folder, formats: Sequence[Format]) -> Format | None:
    return next((f for f in formats if f.zipped and f.zipped(archive.names)), None)


def utf8(file: File, options: Options) -> bytes:
    """A text file's content as UTF-8, with ``\\n`` for line ends. The file keeps it so."""
    if file.encoding is None:
        text, file.encoding = _decode(file.take(), options.encoding)
        text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
        file.data = text.encode(errors="replace")
    return file.data


def text_of(file: File, options: Options) -> str:
    """The same as text, which the file lets go of."""
    utf8(file, options)
    return file.take().decode()


def _decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    if encoding is not None:
        try:
            return data.decode(encoding), encoding
        except UnicodeError as error:
            raise InputError(f"encoding={encoding!r} does not fit the file: {error}.") from None
        except (LookupError, TypeError):
            raise InputError(
                f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'."
            ) from None
    matches = charset_normalizer.from_bytes(
        data, threshold=1.0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    # Under the default threshold, 0.2, sound UTF-8 with unusual signs can lose to Windows-1252.
    likely = (
        match for match in matches if match.encoding == "utf_8" or match.bom or match.chaos < 0.2
    )
    if (best := min(likely, key=lambda match: match.encoding != "utf_8", default=None)) is None:
        raise InputError(
            "The file is binary, or its text is not plainly Unicode or Windows-1252. Pass its "
            "encoding, such as encoding='cp1252' or encoding='cp1251', or save it as CSV in UTF-8."
        )
    return str(best), best.encoding.replace("_", "-")
