"""Compile a stretch of small array code for the CPU as one native function.

XLA otherwise makes a kernel of every few operations, and at small sizes dispatching them
costs ten times the arithmetic. It can emit a marked call whole, but only if that holds no
library routine, so a stretch is marked only when every operation is known to qualify.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

# The mark is a hint to one compiler. Other releases get the same program without it.
TESTED_RELEASES = ((0, 10), (0, 11), (0, 12))
# XLA hands to a library a reduction of this many entries, and a product of two matrices
# with a side this long.
LIBRARY_SIZE = 4096
LIBRARY_SIDE = 8
LONG_TRACE = 2000  # equations

_STRUCTURE = """
    checkpoint closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call
    custom_vmap_call device_put jit name optimization_barrier platform_index pvary remat2 scan
    stop_gradient while xla_metadata_value
    broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice
    gather iota pad reshape rev slice split squeeze stack tile transpose unstack
"""
_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil
    clamp cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p
    logistic lt max min mul ne neg not one_minus_square or pow rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan tanh
    xor Frexp Ldexp
"""
_REDUCTIONS = """
    argmax argmin cumprod cumsum dot_general reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum
"""
_ANY_SIZE = frozenset((_STRUCTURE + _ELEMENTWISE).split())
_SMALL_ONLY = frozenset(_REDUCTIONS.split())


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns"):
                    yield from _equations(inner)


def _is_large_product(equation: Any) -> bool:
    left, right = (variable.aval.shape for variable in equation.invars)
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    inner, lanes = (math.prod(left[axis] for axis in axes) for axes in (summed, batch))
    rows, columns = (math.prod(shape) // max(inner * lanes, 1) for shape in (left, right))
    return min(rows, columns) > 1 and max(rows, inner, columns) >= LIBRARY_SIDE


def _qualifies(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "call_hi_primitive":
        name = type(equation.params.get("_prim")).__name__
    if name not in _SMALL_ONLY:
        return name in _ANY_SIZE
    if name == "dot_general" and _is_large_product(equation):
        return False
    arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    return all(math.prod(array.shape) < LIBRARY_SIZE for array in arrays)


def is_unrolled(jaxprs: Iterable[Any]) -> bool:
    """Whether traces are long, as from a Python loop, and their gradients fit in a kernel."""
    equations = [equation for jaxpr in jaxprs for equation in _equations(jaxpr)]
    plain = all(_qualifies(e) and e.primitive.name != "while" for e in equations)
    return plain and len(equations) > LONG_TRACE


def as_kernel(enabled: bool, function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, as one kernel if it runs on a CPU and qualifies."""
    if not enabled or jax.__version_info__[:2] not in TESTED_RELEASES:
        return function(*arguments)
    # With the inner jit, each use below is one equation and not another trace.
    closed, shape = jax.make_jaxpr(jax.jit(lambda: function(*arguments)), return_shape=True)()

    def plain(inputs: list[Any]) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    def marked(inputs: list[Any]) -> Any:
        # XLA aborts on a marked call with an unused input. So each input is also an output,
        # and is hidden from the pass that moves constants into a call.
        inputs = lax.optimization_barrier(inputs)
        call = jax.jit(lambda inputs: lax.optimization_barrier((plain(inputs), inputs)))
        hinted = set_xla_metadata(call(inputs), xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(hinted)[0]

    if closed.effects or not all(map(_qualifies, _equations(closed.jaxpr))):
        outputs = plain(closed.consts)
    else:
        outputs = lax.platform_dependent(closed.consts, cpu=marked, default=plain)
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)
