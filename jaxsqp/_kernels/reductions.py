"""Restate the core's long reductions so that a kernel can hold them.

XLA makes a tree of loops of a long reduction, or hands it to a library and its threads. It does
neither to a reduction of two arrays at once.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._kernels.eligibility import is_for_one_core
from jaxsqp._traces import equation_of, with_bodies
from jaxsqp._unofficial import LIBRARY_SIZE

SHORT = 32  # entries, up to which XLA leaves a reduction as it is

# For each operation and kind of dtype, how two values combine, and the one that changes nothing.
_WAYS = {
    ("dot_general", "f"): (lax.add, 0),
    ("reduce_sum", "f"): (lax.add, 0),
    ("reduce_sum", "i"): (lax.add, 0),
    ("reduce_max", "f"): (lax.max, -np.inf),
    ("reduce_min", "f"): (lax.min, np.inf),
    ("reduce_max", "i"): (lax.max, "min"),
    ("reduce_min", "i"): (lax.min, "max"),
    ("reduce_and", "b"): (lax.bitwise_and, True),
    ("reduce_or", "b"): (lax.bitwise_or, False),
}


def _long_axes(equation: Any) -> tuple[int, ...]:
    """Those of a reduction or a product with a vector, if it is long and runs along memory."""
    shape, axes = equation.invars[0].aval.shape, equation.params.get("axes")
    if axes is None:
        axes, numbers = (len(shape) - 1,), equation.params["dimension_numbers"]
        is_tiled = len(shape) == 2 and math.prod(shape) < LIBRARY_SIZE  # well, by XLA itself
        if is_tiled or numbers != ((axes, (0,)), ((), ())) or equation.invars[1].aval.ndim > 1:
            return ()
    is_trailing = axes == tuple(range(len(shape) - len(axes), len(shape)))
    in_cache = is_trailing or math.prod(shape[axis] for axis in axes) <= SHORT
    return axes if in_cache and math.prod(shape) > SHORT and is_for_one_core(equation) else ()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _paired(way: Any, axes: tuple[int, ...], array: Array, vector: Array | None = None) -> Array:
    """The barrier keeps the idle partner from being removed."""
    (combine, start), dtype = way, array.dtype
    start = np.asarray(getattr(np.iinfo(dtype), start) if isinstance(start, str) else start, dtype)
    arrays = (array if vector is None else array * vector, jnp.zeros(array.shape, bool))
    found = lax.reduce(
        arrays, (start, False), lambda a, b: (combine(a[0], b[0]), a[1] | b[1]), axes
    )
    return lax.optimization_barrier(found)[0]


def pair_reductions(jaxpr: Any) -> Any:
    """The same trace, with its long reductions restated, in its loops and branches too."""

    def restated(equation: Any) -> Any:
        name = equation.primitive.name
        way = equation.outvars and _WAYS.get((name, equation.outvars[0].aval.dtype.kind))
        if way and (axes := _long_axes(equation)):
            paired = functools.partial(_paired, way, axes)
            return equation_of(paired, equation.invars, equation.outvars)
        return with_bodies(equation, pair_reductions)

    return jaxpr.replace(eqns=list(map(restated, jaxpr.eqns)))
