"""Refusing work that cannot fit in memory, before it starts."""

import os
import sys
from pathlib import Path

from coclust_ppl.models.errors import InputError


def memory_limit() -> float:
    """Bytes of physical memory, or less if a container or ``ulimit`` allows less."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        quota = Path("/sys/fs/cgroup", name)
        if quota.exists() and (text := quota.read_text().strip()).isdigit():
            limits.append(int(text))
    if sys.platform == "linux":
        import resource

        # These caps count what is merely reserved, of which JAX holds a lot already.
        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(cap - int(used) * resource.getpagesize(), 0))
    return min(limits)


def require_memory(n_bytes: float, task: str, fix: str) -> None:
    """Raise InputError if ``task`` needs more memory than there is."""
    if n_bytes > (limit := memory_limit()):
        raise InputError(
            f"{task} needs about {n_bytes / 1e9:,.1f} GB, and this process can have "
            f"{limit / 1e9:,.1f} GB. {fix}"
        )
