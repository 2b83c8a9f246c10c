"""Feed a batch to the cores or the devices, a chunk at a time, and collect the answers."""

import concurrent.futures
import contextlib
import itertools
import operator
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsqp._batch.program import AXIS, Program, Solved
from jaxsqp._buffers import aligned_empty

MOST_CALLS = 32  # that it is worth cutting a worker's problems into, since each has a cost


def _on_host(leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
        return multihost_utils.process_allgather(leaf, tiled=True)
    return np.asarray(leaf)


def _place(value: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Host arrays, the same in every process, as arrays of the whole mesh."""
    sharding = NamedSharding(mesh, spec)

    def place(leaf: Any) -> Any:
        leaf = _on_host(leaf)
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    return jax.tree.map(place, value)


@contextlib.contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit="solve") as bar:
        yield bar.update


def _shares(size: int, workers: int, most: int) -> Iterator[slice]:
    """Runs of problems, which shrink so that the workers end together."""
    start, least = 0, 1 + size // (MOST_CALLS * workers)
    while start < size:
        stop = min(start + min(max((size - start) // workers, least), most), size)
        yield slice(start, stop)
        start = stop


def _ends(part: slice, devices: int) -> np.ndarray:
    """Where each device's share of a run of problems begins, and where the last ends."""
    return part.start + np.arange(devices + 1) * (part.stop - part.start) // devices


def _solve_part(program: Program, batched: Any, shared: Any, part: slice, answers: Solved) -> None:
    """Deal a run of problems evenly to the devices, and store their answers."""
    devices, capacity = program.mesh.size, program.capacity
    ends = _ends(part, devices)
    spans = list(enumerate(itertools.pairwise(ends)))

    def dealt(leaf: np.ndarray) -> np.ndarray:
        chunk = np.zeros((devices, capacity, *leaf.shape[1:]), leaf.dtype)
        for device, (start, stop) in spans:
            chunk[device, : stop - start] = leaf[start:stop]
        return chunk

    def store(stack: np.ndarray, leaf: jax.Array) -> None:
        chunk = np.asarray(leaf)
        for device, (start, stop) in spans:
            stack[start:stop] = chunk[device, : stop - start]

    inputs = (jax.tree.map(dealt, batched), np.diff(ends).astype(np.int32))
    if devices > 1:
        inputs = _place(inputs, program.mesh, PartitionSpec(AXIS))
    jax.tree.map(store, answers, program.compiled(*inputs, shared))


def from_host(program: Program, batched: Any, shared: Any, size: int, progress: bool) -> Solved:
    """Every problem's answer, in NumPy arrays. Only they grow with the batch."""
    mesh, x64 = program.mesh, jax.enable_x64.value
    batched, shared = jax.tree.map(_on_host, batched), _place(shared, mesh, PartitionSpec())
    answers = jax.tree.map(
        lambda leaf: aligned_empty((size, *leaf.shape[2:]), leaf.dtype), program.compiled.out_info
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = (cores or 1) if mesh.size == 1 and mesh.devices.flat[0].platform == "cpu" else 1
    most = mesh.size * program.capacity
    most = min(most, max(size // MOST_CALLS, mesh.size)) if progress else most

    def work(part: slice) -> int:
        with jax.enable_x64(x64):  # the caller may have set it for its own thread alone
            _solve_part(program, batched, shared, part, answers)
        return part.stop - part.start

    # This thread only waits, so Ctrl-C reaches it at once. That cancels the parts that wait, and
    # the caller's switch stops those that have begun.
    pool = concurrent.futures.ThreadPoolExecutor(workers)
    with _progress_bar(size, progress) as report:
        try:
            for count in pool.map(work, _shares(size, workers, most)):
                report(count)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    return answers


def on_devices(program: Program, batched: Any, shared: Any, size: int, progress: bool) -> Solved:
    """Every problem's answer. Neither the inputs nor the answers pass through the host."""
    mesh, slots = program.mesh, np.arange(program.capacity)
    spread, whole = (NamedSharding(mesh, spec) for spec in (PartitionSpec(AXIS), PartitionSpec()))
    shared, most, parts = jax.device_put(shared, whole), mesh.size * program.capacity, []
    with _progress_bar(size, progress) as report:
        for start in range(0, size, most):
            ends = _ends(slice(start, min(start + most, size)), mesh.size)
            counts, dealt = np.diff(ends), np.minimum(ends[:-1, None] + slots, size - 1)
            inputs = jax.tree.map(operator.itemgetter(dealt), batched), counts.astype(np.int32)
            found = program.compiled(*jax.device_put(inputs, spread), shared)
            parts.append(jax.block_until_ready(_picked(found, np.nonzero(slots < counts[:, None]))))
            report(int(counts.sum()))
    return parts[0] if len(parts) == 1 else _joined(parts)


_picked = jax.jit(lambda answers, used: jax.tree.map(lambda leaf: leaf[used], answers))
_joined = jax.jit(lambda parts: jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts))
