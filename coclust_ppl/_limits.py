"""Refusing work that cannot fit in memory, before it starts."""

import os
from pathlib import Path

from coclust_ppl.models.errors import InputError


def memory_limit() -> float:
    """Bytes of physical memory, or the container's share if that is less."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    quota = Path("/sys/fs/cgroup/memory.max")
    if quota.exists() and (text := quota.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def require_memory(n_bytes: float, task: str, fix: str) -> None:
    """Raise InputError if ``task`` needs more memory than there is."""
    if n_bytes > (limit := memory_limit()):
        raise InputError(
            f"{task} needs about {n_bytes / 1e9:,.1f} GB, and this machine has "
            f"{limit / 1e9:,.1f} GB. {fix}"
        )
