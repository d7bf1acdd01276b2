"""Replacing a file atomically, as writing into it would otherwise have left it."""

import hashlib
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A draft that takes the place of ``path`` if the block ends without an error.

    A link is followed, and an older file's owner and permissions are kept.
    """
    path = path.resolve()
    old = path.stat() if path.exists() else None
    stem = f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}"
    for abandoned in path.parent.glob(f"{stem}.*.part"):
        with suppress(OSError), abandoned.open("rb") as file:
            _lock(file)
            abandoned.unlink()
    draft = path.with_name(f"{stem}.{uuid.uuid4().hex}.part")
    try:
        with open(
            draft, "xb", opener=lambda x, how: os.open(x, how, 0o600 if old else 0o666)
        ) as file:
            with suppress(OSError):
                _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if old:
                _inherit(draft, old)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _lock(file: BinaryIO) -> None:
    """A draft is locked while its writer lives. Windows never removes an open file anyway."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _inherit(draft: Path, old: os.stat_result) -> None:
    if sys.platform != "win32":
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, *owner)
    # What the old group could do, another group must not.
    draft.chmod(old.st_mode & (0o777 if draft.stat().st_gid == old.st_gid else 0o707))
