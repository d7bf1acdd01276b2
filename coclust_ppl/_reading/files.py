"""From a path to text: unpacking, telling the format, and decoding."""

import codecs
import gzip
import io
import os
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from coclust_ppl.models.errors import InputError

_SAVE_AS_CSV = "Save it as CSV, or load it with {} and pass the result to Matrix."
_UNPACK = "Unpack it first, or compress it with gzip."

# Leading bytes, what they mark, and what to do about it.
_OTHER_FORMATS = (
    (rb"\xd0\xcf\x11\xe0|PK\x03\x04", "a spreadsheet", _SAVE_AS_CSV.format("pandas.read_excel")),
    (rb"PAR1\x15", "a Parquet file", _SAVE_AS_CSV.format("pandas.read_parquet")),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", _SAVE_AS_CSV.format("scipy.io.loadmat")),
    (rb"\x93NUMPY", "a NumPy file", _SAVE_AS_CSV.format("numpy.load")),
    (rb"%%MatrixMarket", "a Matrix Market file", _SAVE_AS_CSV.format("scipy.io.mmread")),
    (rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[', "a JSON file", _SAVE_AS_CSV.format("pandas.read_json")),
    (rb"(?i)\s*<(!doctype|html|\?xml)", "a web page or XML", "Download the data as CSV."),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|(?s:.{257})ustar[\x00 ]", "an archive", _UNPACK),
)

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)


def load(path: str | os.PathLike[str]) -> bytes:
    """The file's content, out of its gzip or zip wrapping."""
    try:
        data = Path(path).expanduser().read_bytes()
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        return _unzip(data) if data.startswith((b"PK\x03\x04", b"PK\x05\x06")) else data
    except FileNotFoundError:
        raise InputError(
            f"There is no file at {Path(path).absolute()}. Check the path of the local file."
        ) from None
    except IsADirectoryError:
        raise InputError("This is a folder. Give the path of one file in it.") from None
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(
            f"The file cannot be opened ({error}). Check that it is complete and readable."
        ) from None


def refuse_other_formats(data: bytes) -> None:
    """Raise if the content is of a known format other than delimited text."""
    for start, kind, fix in _OTHER_FORMATS:
        if re.match(start, data[:512]):
            raise InputError(f"This is {kind}, and read opens only delimited text. {fix}")


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text with ``\\n`` for line ends, and a note if the encoding is a guess."""
    chosen, notes = encoding or _marked_encoding(data), []
    try:
        text = data.decode(chosen or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        text, notes = data.decode("cp1252", errors="replace"), ["decoded as Windows-1252"]
        # Western text has lone accented letters. Runs mean another alphabet, or damaged UTF-8.
        foreign = re.search("[^\x00-\x7f]{3}|\ufffd|[ÂÃ][\xa0-\xbf]|[a-z][³¹¿][a-z]", text)
        if chosen or (foreign and "\0" not in text):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} is not valid {chosen or 'utf-8'}. Pass the file's encoding, "
                "such as encoding='cp1251' or 'shift_jis', or save it as UTF-8."
            ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if any(control in text for control in "\0\x1d\x1e\x1f"):
        raise InputError(
            "The file holds binary data, and read opens only delimited text. "
            "Save it as CSV, or pass encoding if it is text."
        )
    return text, notes


def _marked_encoding(data: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Unmarked UTF-16 shows as a zero in every other byte.
    even, odd = data[:512:2], data[1:512:2]
    for zeros, rest, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in rest:
            return encoding
    return None


def _unzip(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names or "mimetype" in names:
            return data  # A spreadsheet, which is a zip file inside.
        # macOS adds hidden companions to every archive.
        names = [n for n in names if n[-1] != "/" and not PurePosixPath(n).name.startswith(".")]
        if len(names) != 1:
            raise InputError(
                f"The archive holds {len(names)} files. Unpack it and read the one that you want."
            )
        return archive.read(names[0])
