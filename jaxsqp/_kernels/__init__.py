"""Compile array code for the CPU as a few native functions, by cutting up its trace."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxsqp._kernels.partition import stretches
from jaxsqp._kernels.reductions import merge_reductions
from jaxsqp._kernels.repeats import without_repeats
from jaxsqp._traces import edited, with_bodies
from jaxsqp._unofficial import marked, may_mark

T = TypeVar("T")

# The operations in a kernel. LLVM's time grows faster than a function's length, so short ones bring
# the first answer sooner. A batch is worth a longer wait for a single kernel, which runs faster.
SINGLE_KERNEL = 300
BATCH_KERNEL = 20_000
LOOP_ALLOWANCE = 1.5  # in kernels, because a loop that is cut pays for dispatch on every pass


def _cut(jaxpr: Any, size: float) -> Any:
    """The same trace in kernels. A loop, a branch or a call outside them has its bodies cut up."""
    equations, cut = [], functools.partial(_cut, size=size)
    for part, weight in stretches(jaxpr, size):
        # XLA emits invalid code for a kernel that has no input and one result.
        if part.invars and 1 < weight <= LOOP_ALLOWANCE * size:
            equations += marked(part, part.outvars)
        else:
            equations += [with_bodies(equation, cut) for equation in part.eqns]
    return jaxpr.replace(eqns=equations)


def streamlined(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, restated to suit the kernels. It must hold none of a user's code."""
    if not may_mark():
        return function(*arguments)
    return edited(lambda jaxpr: merge_reductions(without_repeats(jaxpr)), function, *arguments)


def in_kernels(function: Callable[..., T], *arguments: Any, size: float) -> T:
    """`function(*arguments)`, on a CPU in kernels of about `size` operations, none changed."""
    if not may_mark():
        return function(*arguments)
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
    for_cpu = _cut(closed.jaxpr, size)
    outputs = lax.platform_dependent(
        *jax.tree.leaves(arguments),
        cpu=functools.partial(jax.core.eval_jaxpr, for_cpu, closed.consts),
        default=functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts),
    )
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)
