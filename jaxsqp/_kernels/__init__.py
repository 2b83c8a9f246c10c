"""Compile array code for the CPU as a few native functions, by cutting up its trace."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Literal

from jaxsqp._kernels.partition import stretches
from jaxsqp._kernels.reductions import merge_reductions
from jaxsqp._kernels.repeats import without_repeats
from jaxsqp._problem.jaxprs import BODIES
from jaxsqp._unofficial import call_marked, may_mark

T = TypeVar("T")

# The operations in a kernel. LLVM's time grows faster than a function's length, so short ones bring
# the first answer sooner. A batch is worth a longer wait for a single kernel, which runs faster.
SINGLE_KERNEL = 300
BATCH_KERNEL = 20_000
LOOP_ALLOWANCE = 1.5  # in kernels, because a loop that is cut pays for dispatch on every pass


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
        if 1 < weight <= LOOP_ALLOWANCE * size:
            found = call_marked(functools.partial(jax.core.eval_jaxpr, part, ()), *given)
        else:
            opened = part.replace(eqns=[_opened(equation, size) for equation in part.eqns])
            found = jax.core.eval_jaxpr(opened, (), *given)
        values.update(zip(part.outvars, found, strict=True))
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in jaxpr.outvars]


def in_kernels(function: Callable[..., T], *arguments: Any, size: float) -> T:
    """`function(*arguments)`, on a CPU in kernels of about `size` operations."""
    if not may_mark():
        return function(*arguments)
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
    merged = closed.replace(jaxpr=merge_reductions(without_repeats(closed.jaxpr)))
    outputs = lax.platform_dependent(
        *jax.tree.leaves(arguments),
        cpu=functools.partial(_evaluate, merged, size),
        default=functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts),
    )
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)
