"""What fits in memory."""

import math
import os
from pathlib import Path


def machine_memory() -> float:
    """In bytes, and infinite where the system does not say."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return math.inf


def check_declared_size(what: str, size: float) -> None:
    if size > machine_memory():
        raise MemoryError(
            f"{what} declares a size of {size / 1e9:,.1f} GB, beyond this machine's "
            f"{machine_memory() / 1e9:,.1f} GB of memory"
        )


def headroom() -> float:
    """The private memory that this process may still take, where Linux has been told to cap it."""
    try:
        import resource

        limit = resource.getrlimit(resource.RLIMIT_DATA)[0]
        if limit == resource.RLIM_INFINITY:
            return math.inf
        pages = int(Path("/proc/self/statm").read_text().split()[5])
    except (ImportError, OSError):
        return math.inf
    return max(limit - pages * resource.getpagesize(), 0)
