"""How much memory a solve may plan to use."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

SHARE = 0.5  # of what the device has, which leaves room for the user's own data
UNKNOWN = 16 * 2**30


@functools.cache
def budget(device: Any) -> float:
    """In bytes."""
    limits = [(device.memory_stats() or {}).get("bytes_limit")]
    if device.platform == "cpu":
        with contextlib.suppress(AttributeError, OSError, ValueError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        with contextlib.suppress(OSError, ValueError):  # a container's limit, if it has one
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return SHARE * min(filter(None, limits), default=UNKNOWN)
