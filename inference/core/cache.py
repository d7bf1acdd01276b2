"""Compiled code on disk, shared by a user's processes. Any trouble with it costs time only."""

import functools
import hashlib
import math
import os
import platform
import re
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from coclust_ppl.models.errors import InputError

LIMIT, USUAL_MEGABYTES = "COCLUST_COMPILED_MB", 500
# A temporary file that is this many seconds old has lost its writer.
ABANDONED = 3600
PACKAGE = "coclust_ppl"

# Read on import, so that they are the sources that are running.
_SOURCES = {
    ".".join((PACKAGE, *path.relative_to(root.parent).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): path.read_bytes()
    for root in (Path(__file__).parents[1], Path(__file__).parents[2] / "models")
    for path in root.rglob("*.py")
}


def home() -> Path:
    """The user's folder for all that can be fetched or made again."""
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("COCLUST_CACHE") or Path(base, "coclust-ppl"))


def capacity() -> int:
    """The most bytes of compiled code to keep. 0 turns the cache off."""
    given = os.environ.get(LIMIT, "").strip() or str(USUAL_MEGABYTES)
    if not given.isdecimal():
        raise InputError(f"{LIMIT} must be a whole number of megabytes, or 0; got {given!r}.")
    return int(given) * 10**6


def is_ours(module: str) -> bool:
    """Whether a change to this module's source would change every key that ``digest`` makes."""
    return module in _SOURCES


@functools.cache
def digest(module: str | None = None) -> str:
    """Of the machine, and of all our numerical code or just of a module and what it imports."""
    names = sorted(_SOURCES if module is None else _imported(module, set()))
    return _hash([*(_SOURCES[name] for name in names), _machine().encode()]).hex()


def read(key: str) -> bytes | None:
    """What was written under this key, if it is there and whole."""
    with suppress(OSError, RuntimeError):
        if path := _path(key):
            content = path.read_bytes()
            # Damaged machine code would crash the process, so it is checked first.
            if content[:32] == _hash([key.encode(), content[32:]]):
                with suppress(OSError):
                    path.touch()
                return content[32:]
    return None


def write(key: str, content: bytes) -> None:
    """Keep it if that can be done, in place of what was used longest ago."""
    with suppress(OSError, RuntimeError):
        if path := _path(key):
            # Renaming is atomic, so no other process sees a part of the file.
            handle, partial = tempfile.mkstemp(".part", dir=path.parent)
            with open(handle, "wb") as file:
                file.write(_hash([key.encode(), content]) + content)
            os.replace(partial, path)
            _trim(path.parent)


def free_maps() -> float:
    """How many more memory maps Linux allows this process. Loaded code takes them."""
    with suppress(OSError, ValueError):
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return most - Path("/proc/self/maps").read_bytes().count(b"\n")
    return math.inf


def _path(key: str) -> Path | None:
    if not capacity():
        return None
    folder = home() / "compiled"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    # Its files are run, so no one else may be able to write them.
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder / f"{_hash([key.encode()]).hex()}.code"


def _trim(folder: Path) -> None:
    found = []
    for path in (*folder.glob("*.code"), *folder.glob("*.part")):
        with suppress(OSError):
            found.append((path.stat(), path))
    total = 0
    for status, path in sorted(found, key=lambda each: -each[0].st_mtime):
        total += status.st_size
        stale = time.time() - status.st_mtime > ABANDONED
        if stale if path.suffix == ".part" else total > capacity():
            with suppress(OSError):
                path.unlink()


def _hash(parts: Iterable[bytes]) -> bytes:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).digest()


def _imported(module: str, found: set[str]) -> set[str]:
    found.add(module)
    pattern = rf"from ({PACKAGE}[\w.]*) import (\([^)]*|.*)"
    for origin, names in re.findall(pattern, _SOURCES[module].decode()):
        for name in (origin, *(f"{origin}.{x}" for x in re.findall(r"\w+", names))):
            if name in _SOURCES and name not in found:
                _imported(name, found)
    return found


@functools.cache
def _machine() -> str:
    """Machines that share a home folder may differ in their processors' instructions."""
    processor = str(
        getattr(sys.modules.get("numpy._core._multiarray_umath"), "__cpu_features__", 0)
    )
    with suppress(OSError), open("/proc/cpuinfo") as file:
        processor += str(re.findall(r"(?m)^(?:flags|Features|model name).*", file.read(8192))[:2])
    system = sys.version, sys.platform, platform.machine(), os.cpu_count(), np.__version__
    return repr((*system, processor))
