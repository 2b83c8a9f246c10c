"""Every name that JAX, XLA or jaxopt does not promise to keep, and what happens without it.

`tests/test_unofficial.py` notices when one goes.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax

from jaxsqp._arrays import entry
from jaxsqp._run.buffers import aligned_empty

set_xla_metadata: Any = None
with contextlib.suppress(ImportError):
    from jax.experimental.xla_metadata import set_xla_metadata

TESTED_RELEASES = ((0, 10), (0, 11), (0, 12))  # of jaxlib


def may_mark() -> bool:
    """Whether `call_marked` can be used. If not, the same operations run in many small kernels.

    With several devices, XLA may put a collective inside a kernel, and then cannot link it.
    """
    mesh = jax.sharding.get_abstract_mesh()
    alone = jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual)
    is_tested = tuple(map(int, jaxlib.__version__.split(".")[:2])) in TESTED_RELEASES
    return alone and is_tested and set_xla_metadata is not None


def call_marked(function: Callable[..., Any], *inputs: Any) -> list[Any]:
    """The arrays of `function(*inputs)`, which XLA's CPU compiler emits as one native function.

    It must close over no array, and call no library.
    """

    # XLA aborts on a marked call with an unused input. So each input is also an output,
    # and is hidden from the pass that moves constants into a call.
    @jax.jit
    def kernel(inputs: list[Any]) -> list[Any]:
        return lax.optimization_barrier([*function(*inputs), *inputs])

    with jax.disable_jit(False):
        first, *others = kernel(lax.optimization_barrier(list(map(jnp.asarray, inputs))))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier([first, *others])[: len(others) + 1 - len(inputs)]


def live_switch() -> np.ndarray:
    """Flags that a CPU program shares with the host, because JAX adopts an aligned array.

    If it made a copy, the program would never see them change, and Ctrl-C would not stop it.
    """
    flags = aligned_empty((2,), np.dtype(bool))
    flags.fill(False)
    return flags


def read_live(switch: Any, count: Any) -> Any:
    """The switch as it is now. The index changes, so that the read stays inside its loop."""
    return entry(switch, count & 1)


def operation_name(equation: Any) -> str:
    """An operation that is not known by its name stays outside the kernels."""
    name = equation.primitive.name
    return type(equation.params.get("_prim")).__name__ if name == "call_hi_primitive" else name


def is_debug_print(function: Any) -> bool:
    """If it is not recognised, a problem that prints is compiled at each call."""
    return function.__module__ == "jax._src.debugging"


def is_equinox_error(function: Any) -> bool:
    """Likewise for a problem that calls `equinox.error_if`, as diffrax does."""
    return function.__module__ == "equinox._errors" and "msgs" in function.__code__.co_freevars


def give_linear_solver(box_osqp: Any, solver: Any) -> None:
    """If BoxOSQP ignored it, it would solve the same system by its own conjugate gradients."""
    box_osqp._eq_qp_solve_impl = solver
