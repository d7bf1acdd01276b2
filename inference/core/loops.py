"""``numba.njit`` with the options that our sequential loops share. This imports Numba."""

import hashlib
from collections.abc import Callable
from typing import Any

import numba

from coclust_ppl.inference.core.compiling import SOURCES, code_folder


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """By Numba, without the interpreter's lock, and kept on disk."""
    usual: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract"},
        "cache": KEPT,
    }
    return numba.njit(**usual | options)(function)


def _keep_on_disk() -> bool:
    """Numba misses an edit to a function called from another file, so edits move the folder."""
    if not (folder := code_folder("numba")):
        return False
    loops = b"".join(x for path in SOURCES if __name__.encode() in (x := path.read_bytes()))
    config: Any = numba.config
    config.CACHE_DIR = config.CACHE_DIR or str(folder / hashlib.sha256(loops).hexdigest()[:16])
    return True


KEPT = _keep_on_disk()
