"""Restate the core's long reductions so that a kernel can hold them, several to a loop.

XLA makes a tree of loops of a long reduction, or hands it to a library and its threads. It does
neither to a reduction of several arrays at once.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._kernels.eligibility import is_for_one_core
from jaxsqp._traces import equation_of, variables, with_bodies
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


def _way(equation: Any) -> Any:
    name, results = equation.primitive.name, equation.outvars
    return len(results) == 1 and _WAYS.get((name, getattr(results[0].aval.dtype, "kind", "")))


def _sweep(equation: Any) -> Any:
    """The shape and axes of a reduction or a product with a vector, if long and along memory."""
    if not (_way(equation) and is_for_one_core(equation)):
        return None
    shape, axes = equation.invars[0].aval.shape, equation.params.get("axes")
    if axes is None:
        axes, numbers = (len(shape) - 1,), equation.params["dimension_numbers"]
        is_tiled = len(shape) == 2 and math.prod(shape) < LIBRARY_SIZE  # well, by XLA itself
        if is_tiled or numbers != ((axes, (0,)), ((), ())) or equation.invars[1].aval.ndim > 1:
            return None
    is_trailing = axes == tuple(range(len(shape) - len(axes), len(shape)))
    in_cache = is_trailing or math.prod(shape[axis] for axis in axes) <= SHORT
    return (shape, axes) if axes and in_cache and math.prod(shape) > SHORT else None


def _together(axes: tuple[int, ...], equations: list[Any]) -> Any:
    @jax.jit
    def reductions(*inputs: Array) -> list[Array]:
        given, ways = iter(inputs), list(map(_way, equations))
        arrays = [next(given) * next(given) if e.invars[1:] else next(given) for e in equations]
        if len(ways) == 1:  # it gets a partner, which the barrier keeps from being removed
            arrays, ways = [*arrays, jnp.zeros(arrays[0].shape, bool)], [*ways, (lax.bitwise_or, 0)]
        starts = [
            np.asarray(getattr(np.iinfo(a.dtype), start) if type(start) is str else start, a.dtype)
            for a, (_, start) in zip(arrays, ways, strict=True)
        ]
        combine = functools.partial(map, lambda way, a, b: way[0](a, b), ways)
        found = lax.reduce(arrays, starts, lambda a, b: list(combine(a, b)), axes)
        return lax.optimization_barrier(found)[: len(equations)]

    inputs = [atom for equation in equations for atom in equation.invars]
    return equation_of(reductions, inputs, [equation.outvars[0] for equation in equations])


def merge_reductions(jaxpr: Any) -> Any:
    """Each reduction waits for company until an array needs it. So do the scalars that follow."""
    ordered: list[Any] = []
    scalars: list[Any] = []
    groups, awaited = dict[Any, list[Any]](), set[Any]()

    def flush() -> None:
        ordered.extend([*(_together(axes, group) for (_, axes), group in groups.items()), *scalars])
        for waiting in (groups, scalars, awaited):
            waiting.clear()

    for equation in (with_bodies(each, merge_reductions) for each in jaxpr.eqns):
        sweep, follows = _sweep(equation), not awaited.isdisjoint(variables(equation.invars))
        is_scalar = all(atom.aval.size == 1 for atom in (*equation.invars, *equation.outvars))
        trails = follows and is_scalar and not equation.effects
        if follows and not trails:
            flush()
        (scalars if trails else groups.setdefault(sweep, []) if sweep else ordered).append(equation)
        awaited.update(equation.outvars if trails or sweep else ())
    flush()
    return jaxpr.replace(eqns=ordered)
