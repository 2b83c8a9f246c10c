"""The devices that a solve runs on, and how much of their memory it may plan to use."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

import jax

SHARE = 0.5  # of what the device has, which leaves room for the user's own data
UNKNOWN = 16 * 2**30


def devices() -> list[Any]:
    """Every device, unless the caller has chosen one with `jax.default_device`."""
    chosen = jax.default_device.value
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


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
