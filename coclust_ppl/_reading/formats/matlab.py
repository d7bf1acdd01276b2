"""MAT-files of version 5, as MATLAB's ``-v6`` and ``-v7`` write them.

SciPy's reader crashes the process on an element of an unknown type, so they are checked first.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import scipy.io

from coclust_ppl._data.limits import check_expansion, check_shape
from coclust_ppl._reading.files import unreadable
from coclust_ppl._reading.packing import File
from coclust_ppl.models.errors import InputError

# The types of element, the classes of array and their flags, as the format numbers them.
_NUMBERS, _MATRIX, _COMPRESSED = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13), 14, 15
_SPARSE, _DENSE, _OBJECT = 5, range(6, 16), 17
_LOGICAL, _COMPLEX = 1 << 9, 1 << 11
_VERSION_2 = b"\0\2IM", b"\2\0MI"  # The first such files still called themselves 7.0.
_PIECE = 1 << 14


def variables(file: File) -> dict[str, Any]:
    """By name, with None for text and for those that hold others, which are not checked."""
    if file.data[124:128] in _VERSION_2 or file.data.startswith(b"MATLAB 7.3"):
        raise InputError("This is MATLAB's HDF5 format. Save it again there with the -v7 flag.")
    order = "<" if file.data[126:128] == b"IM" else ">"
    found: dict[str, Any] = {}
    for content in _contents(file, order):
        name, numeric = _checked(content, order)
        if name:  # MATLAB keeps the insides of its objects in a variable without one.
            found[name] = _array(file.data[:128] + content) if numeric else None
    return found


def _array(data: bytes) -> Any:
    """The one variable of a file. SciPy is shown no others, since it stops at MATLAB's objects."""
    ((name, shape, kind),) = scipy.io.whosmat(io.BytesIO(data))
    check_shape(shape, f"The variable {name!r}")
    if kind not in ("sparse", "logical") and math.prod(shape) > len(data):
        raise unreadable(f"{name!r} declares the shape {shape}, and holds less")
    x = scipy.io.loadmat(io.BytesIO(data), spmatrix=False)[name]
    # SciPy gives text in place of a variable that it cannot read.
    if isinstance(x, str):
        raise unreadable(f"{name!r} is damaged")
    return x


def _contents(file: File, order: str) -> Iterator[memoryview]:
    """Each variable's element with its tag, unpacked within the limits."""
    data, at, size = memoryview(file.data), 128, 0
    while at < len(data):
        kind, length = struct.unpack_from(f"{order}II", data, at)
        start, at = at, min(at + 8 + length, len(data))
        if kind != _COMPRESSED:
            yield data[start:at]
            continue
        stream, content = zlib.decompressobj(), bytearray()
        for piece in range(start + 8, at, _PIECE):
            content += stream.decompress(data[piece : min(piece + _PIECE, at)])
            check_expansion(size + len(content), piece * file.on_disk // len(data))
        size += len(content)
        yield memoryview(content)


def _checked(content: memoryview, order: str) -> tuple[str, bool]:
    """A variable's name, and whether it holds numbers. If so, every array of them must be there."""
    kind, *_, flags, _ = struct.unpack_from(f"{order}6I", content)
    form, at, name = flags & 0xFF, 24, ""
    numeric = form == _SPARSE or form in _DENSE
    if kind != _MATRIX or (flags & _LOGICAL and not numeric):
        raise unreadable("a variable is of no known kind")
    # Its shape, which an object lacks, and name; any indices and pointers; its real part, and any
    # imaginary one.
    n_arrays = numeric * (1 + 2 * (form == _SPARSE) + bool(flags & _COMPLEX))
    for i in range(form == _OBJECT, 2 + n_arrays):
        kind, length = struct.unpack(f"{order}II", bytes(content[at : at + 8]).ljust(8, b"\0"))
        start, end = at + 8, at + 8 + length
        if kind >> 16:  # Up to four bytes share the tag's eight.
            start, end, kind, length = at + 4, at + 4 + (kind >> 16), kind & 0xFFFF, 0
        if (i > 1 and kind not in _NUMBERS) or at + 8 + length > len(content):
            raise unreadable("a variable is damaged or cut short")
        if i == 1:
            name = bytes(content[start:end]).decode("latin-1")
        at += 8 + length + -length % 8
    return name, numeric
