"""Compile small array code for the CPU as a few native functions.

XLA otherwise makes a kernel of every few operations, and at small sizes dispatching them
costs ten times the arithmetic. It can emit a marked call whole, so a trace is cut into
such calls. The operations stay the same.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal

from jaxsqp._problem.jaxprs import BODIES
from jaxsqp._run.kernels.partition import stretches

T = TypeVar("T")

# The mark is a hint to one compiler. Other releases of jaxlib get the same program without it.
TESTED_RELEASES = ((0, 10), (0, 11), (0, 12))
LOOP_ALLOWANCE = 1.5  # in kernels, because a loop that is cut pays for dispatch on every pass
# Past this, the copies of large arrays at a kernel's edge cost more than dispatch does.
ENTRIES_PER_OPERATION = 1000


def _is_worth_a_kernel(jaxpr: Any, weight: float, size: float) -> bool:
    entries = sum(variable.aval.size for variable in (*jaxpr.invars, *jaxpr.outvars))
    return 1 < weight <= LOOP_ALLOWANCE * size and entries <= ENTRIES_PER_OPERATION * weight


def _call_marked(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    # XLA aborts on a marked call with an unused input. So each input is also an output,
    # and is hidden from the pass that moves constants into a call.
    @jax.jit
    def kernel(inputs: list[Any]) -> list[Any]:
        return lax.optimization_barrier([*jax.core.eval_jaxpr(jaxpr, (), *inputs), *inputs])

    first, *others = kernel(lax.optimization_barrier(inputs))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier([first, *others])[: len(jaxpr.outvars)]


def _opened(equation: Any, size: float) -> Any:
    """An equation outside the kernels. A loop, a branch or a call has its bodies cut up."""

    def cut(body: Any) -> Any:
        return jax.make_jaxpr(functools.partial(_evaluate, body, size))(*body.in_avals)

    names = BODIES.get(equation.primitive.name, ())
    bodies = {name: jax.tree.map(cut, equation.params[name]) for name in names}
    return equation.replace(params=equation.params | bodies)


def _evaluate(closed: Any, size: float, *inputs: Any) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
    for part, weight in stretches(jaxpr, size):
        given = [values[variable] for variable in part.invars]
        if _is_worth_a_kernel(part, weight, size):
            found = _call_marked(part, given)
        else:
            opened = part.replace(eqns=[_opened(equation, size) for equation in part.eqns])
            found = jax.core.eval_jaxpr(opened, (), *given)
        values.update(zip(part.outvars, found, strict=True))
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in jaxpr.outvars]


def _may_mark() -> bool:
    """With several devices, XLA may put a collective inside a kernel, and then cannot link it."""
    mesh = jax.sharding.get_abstract_mesh()
    alone = jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual)
    return alone and tuple(map(int, jaxlib.__version__.split(".")[:2])) in TESTED_RELEASES


def in_kernels(function: Callable[..., T], *arguments: Any, size: float) -> T:
    """`function(*arguments)`, on a CPU in kernels of about `size` operations."""
    if not _may_mark():
        return function(*arguments)
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = lax.platform_dependent(
        *jax.tree.leaves(arguments),
        cpu=functools.partial(_evaluate, closed, size),
        default=functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts),
    )
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)
