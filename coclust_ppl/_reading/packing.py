"""Compressed files, archives and folders, unpacked within the limits."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

from coclust_ppl._data.limits import check_expansion

HDF5 = rb"\x89HDF"
ZIP = rb"PK\x03\x04|PK\x05\x06"

_TAR = rb"(?s:.{257})ustar(\x0000|  \x00)"
_PACKED: tuple[tuple[bytes, Callable[[IO[bytes]], Any]], ...] = (
    (rb"\x1f\x8b", gzip.open),
    (rb"BZh\d1AY", bz2.open),
    (rb"\xfd7zXZ", lzma.open),
)
_SUFFIX = re.compile(r"(?i)\.(gz|bz2|xz)$")
_PIECE = 1 << 22
# A folder is searched this far, in case it is somebody's whole home.
_DEEPEST, _MOST_FILES = 3, 50_000


@dataclass
class File:
    """A file's unpacked content.

    Attributes
    ----------
    name : its path within ``folder``.
    data : the content; but only its start if there is a ``path``.
    on_disk : the bytes that it took before unpacking.
    folder : the folder or archive that it is in.
    path : for HDF5, of which only a part is wanted, where to open it.
    encoding : for text that has been turned into UTF-8, what it was in.
    """

    name: str
    data: bytes
    on_disk: int
    folder: "Folder"
    path: Path | None = None
    encoding: str | None = None

    def take(self) -> bytes:
        """The content, which the file lets go of so that a large text is freed once parsed."""
        data, self.data = self.data, b""
        return data

    def beside(self, name: str) -> "File | None":
        """The file of this name in the same folder, packed or not."""
        found = self.folder.find(str(PurePosixPath(self.name).with_name(name)))
        return None if found is None else self.folder.open(found)


@dataclass(frozen=True)
class Folder:
    """A folder or an archive. ``fetch`` gives the arguments of a File, still compressed."""

    kind: str
    listing: Callable[[], Iterable[str]]
    fetch: Callable[[str], tuple[bytes, int, Path | None]]
    root: Path | None = None

    @cached_property
    def names(self) -> list[str]:
        """Its files, without the hidden companions that macOS adds."""
        return [name for name in self.listing() if not PurePosixPath(name).name.startswith(".")]

    @cached_property
    def _by_plain_name(self) -> dict[str, str]:
        return {plain_name(name).lower(): name for name in sorted(self.names, reverse=True)}

    def find(self, name: str) -> str | None:
        """The file that has this name but for letter case and compression."""
        return self._by_plain_name.get(plain_name(name).lower())

    def open(self, name: str) -> File:
        """One file, decompressed."""
        data, on_disk, path = self.fetch(name)
        for start, unpack in _PACKED:
            if re.match(start, data):
                with unpack(packed := io.BytesIO(data)) as stream:
                    data = _drain(stream, packed, on_disk / len(data))
                break
        return File(name, data, on_disk, self, path)


def plain_name(name: str) -> str:
    """A file's name without the suffix of its compression."""
    return _SUFFIX.sub("", name)


def open_file(path: Path) -> File:
    """The file at a path."""
    return on_disk(path.parent, 0).open(path.name)


def on_disk(root: Path, depth: int = _DEEPEST) -> Folder:
    """A folder, with the folders in it down to ``depth``."""

    def walk() -> Iterable[str]:
        for folder, inner, names in os.walk(root):
            at = Path(folder).relative_to(root)
            inner[:] = sorted(n for n in inner if len(at.parts) < depth and n[0] != ".")
            yield from ((at / name).as_posix() for name in sorted(names))

    def fetch(name: str) -> tuple[bytes, int, Path | None]:
        with (path := root / name).open("rb") as file:
            if path.is_file() and re.match(HDF5, start := file.peek(8)):
                return start, path.stat().st_size, path
            data = file.read()
        return data, len(data), None

    return Folder("folder", lambda: islice(walk(), _MOST_FILES), fetch, root)


def as_archive(file: File) -> Folder | None:
    """The files in a zip or tar archive; None for any other file."""
    if re.match(ZIP, file.data):
        return _zip(file)
    return _tar(file) if re.match(_TAR, file.data) else None


def stored(file: File) -> bytes:
    """A zip archive written again without compression, so that any library can safely read it."""
    folder, copy = _zip(file), io.BytesIO()
    with zipfile.ZipFile(copy, "w") as archive:
        for name in dict.fromkeys(folder.listing()):
            archive.writestr(name, folder.fetch(name)[0])
    return copy.getvalue()


class _Rationed(io.BytesIO):
    """Gives a decompressor only so many bytes at a time, from which it cannot make too many."""

    ration: int | None = None

    def read(self, size: int | None = -1) -> bytes:
        return super().read(min(size, self.ration) if size and self.ration else size)


def _zip(file: File) -> Folder:
    archive, fetched = zipfile.ZipFile(source := _Rationed(file.data)), {}

    def fetch(name: str) -> tuple[bytes, int, None]:
        entry = archive.getinfo(name)
        size = min(entry.compress_size, file.on_disk)
        fetched[name] = entry.file_size
        check_expansion(entry.file_size, size)
        check_expansion(sum(fetched.values()), file.on_disk)
        content = io.BytesIO()
        source.ration = None
        with archive.open(entry) as stream:
            # The declared size may be a lie, and zipfile bounds only deflate's output.
            bounded = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            source.ration = None if bounded else 64
            while piece := stream.read(_PIECE):
                content.write(piece)
        return content.getvalue(), size, None

    return Folder("archive", lambda: [n for n in archive.namelist() if n and n[-1] != "/"], fetch)


def _tar(file: File) -> Folder:
    archive = tarfile.TarFile(fileobj=io.BytesIO(file.data))
    # Links are left out: nothing outside the archive is ever read.
    entries = {entry.name.removeprefix("./"): entry for entry in archive if entry.isfile()}

    def fetch(name: str) -> tuple[bytes, int, None]:
        entry = entries[name]
        check_expansion(entry.size, file.on_disk)
        data = archive.extractfile(entry).read()  # type: ignore[union-attr]
        return data, min(len(data), file.on_disk), None

    return Folder("archive", lambda: entries, fetch)


def _drain(stream: IO[bytes], packed: IO[bytes], share: float) -> bytes:
    """All of a stream, checked against the part of the file that it has used so far."""
    content = io.BytesIO()
    while piece := stream.read(_PIECE):
        content.write(piece)
        check_expansion(content.tell(), int(packed.tell() * share))
    return content.getvalue()
