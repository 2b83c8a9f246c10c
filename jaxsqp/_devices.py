"""The devices that a solve runs on, their memory, and every choice that depends on their kind."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax

SHARE = 0.5  # of what the device has, which leaves room for the user's own data
UNKNOWN = 16 * 2**30


class Tuning(NamedTuple):
    """How the program is built for one kind of device."""

    kernels: bool  # array code is cut into native loops, which sparse factors then use as tiles
    in_step: bool  # the problems of a batch advance together, and not one after another
    qp_steps: int | None  # in a pass of a small problem. With None, the active-set method is used
    chunk_problems: int  # the most that one call of a batch's program takes
    chunk_bytes: int  # and the most that they and their answers may fill
    llvm_level: int | None  # for a batch's program


# Every call clears its whole chunk, however few problems it is given. LLVM's default level, 3,
# unrolls loops of about 30 passes into long code that is not vectorised.
CPU = Tuning(True, False, None, 1024, 2**19, 2)
ACCELERATOR = Tuning(False, True, 2, 2**16, 2**28, None)


def devices() -> list[Any]:
    """Every device, unless the caller has chosen one with `jax.default_device`."""
    chosen = jax.default_device.value
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def tuning_for(tune_for_cpu: bool) -> Tuning:
    """The one place where a program is chosen."""
    return CPU if tune_for_cpu and devices()[0].platform == "cpu" else ACCELERATOR


@functools.cache
def budget(device: Any) -> float:
    """The bytes that a solve may plan to use."""
    limits = [(device.memory_stats() or {}).get("bytes_limit")]
    if device.platform == "cpu":
        with contextlib.suppress(AttributeError, OSError, ValueError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        with contextlib.suppress(OSError, ValueError):  # a container's limit, if it has one
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return SHARE * min(filter(None, limits), default=UNKNOWN)
