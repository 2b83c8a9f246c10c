"""Let Ctrl-C stop an eager solve on a CPU. Nothing else can stop a program that XLA has begun."""

import concurrent.futures
import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from jaxsqp._devices import devices
from jaxsqp._problem.inputs import is_traced
from jaxsqp._run.solver import Task
from jaxsqp._unofficial import live_switch


def is_eager(arrays: object) -> bool:
    """Whether a call with these arrays runs at once, under no transformation."""
    return not is_traced((arrays, jax.device_put(0)))


def _is_on_this_cpu() -> bool:
    return devices()[0].platform == "cpu" and jax.process_count() == 1


@contextlib.contextmanager
def interruptible(task: Task) -> Iterator[Task]:
    """The task with a switch, which stops its solve when the block is left."""
    switch = live_switch() if _is_on_this_cpu() else None
    alarm = task.tolerances.alarm._replace(switch=switch)
    try:
        yield task._replace(tolerances=task.tolerances._replace(alarm=alarm))
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        # XLA rewraps what is raised while one of the user's functions calls the host.
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from error
        raise
    finally:
        if switch is not None:
            switch.fill(True)


def run_eagerly(jitted: Any, task: Task, in_worker: bool) -> Any:
    """`jitted(task)`, with a wait for it that Ctrl-C can end.

    JAX runs a program that calls the host in the caller's thread, which may then hear no signal.
    Such a program can run `in_worker` instead.
    """
    arrays = (leaf for leaf in jax.tree.leaves(task) if isinstance(leaf, jax.Array))
    # Devices that share a solve could read the switch differently, and wait for each other.
    if not _is_on_this_cpu() or any(array.sharding.num_devices > 1 for array in arrays):
        return jitted(task)
    with interruptible(task) as task:
        if not in_worker:
            return jax.block_until_ready(jitted(task))
        run = jax.enable_x64(jax.enable_x64.value)(jitted.lower(task).compile())
        pool = concurrent.futures.ThreadPoolExecutor(1)
        job = pool.submit(lambda: jax.block_until_ready(run(task)))
        pool.shutdown(wait=False)
        return job.result()
