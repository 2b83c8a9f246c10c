"""Ask XLA's CPU compiler to emit array code as one native function.

It otherwise makes a kernel of every few operations, and at small sizes dispatching them costs ten
times the arithmetic. The operations stay the same.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

# The mark is a hint to one compiler. Other releases of jaxlib get a program without it.
TESTED_RELEASES = ((0, 10), (0, 11), (0, 12))


def may_mark() -> bool:
    """With several devices, XLA may put a collective inside a kernel, and then cannot link it."""
    mesh = jax.sharding.get_abstract_mesh()
    alone = jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual)
    return alone and tuple(map(int, jaxlib.__version__.split(".")[:2])) in TESTED_RELEASES


def call_marked(function: Callable[..., Any], *inputs: Any) -> list[Any]:
    """The arrays that `function(*inputs)` gives. It must close over none, and call no library."""

    # XLA aborts on a marked call with an unused input. So each input is also an output,
    # and is hidden from the pass that moves constants into a call.
    @jax.jit
    def kernel(inputs: list[Any]) -> list[Any]:
        return lax.optimization_barrier([*function(*inputs), *inputs])

    with jax.disable_jit(False):
        first, *others = kernel(lax.optimization_barrier(list(map(jnp.asarray, inputs))))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier([first, *others])[: len(others) + 1 - len(inputs)]
