"""Restate a trace's long reductions so that a kernel can hold them, several to a loop.

XLA makes a tree of loops of a long reduction, or hands it to a library and its threads. It does
neither to a reduction of several arrays at once.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._kernels.eligibility import is_for_one_core
from jaxsqp._traces import variables, with_bodies
from jaxsqp._unofficial import LIBRARY_SIZE

SHORT = 32  # entries, up to which XLA leaves a reduction as it is

_DTYPES = (bool, "f4", "f8", "i4", "i8")
_WAYS = {
    "reduce_sum": lax.add,
    "dot_general": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


class Sweep(NamedTuple):
    """What reductions must have in common to share a loop."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]


def _sweep(equation: Any) -> Sweep | None:
    """That of a reduction or a product with a vector, if it is long and runs along memory."""
    if equation.primitive.name not in _WAYS or not is_for_one_core(equation):
        return None
    kinds = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if len({kind.dtype for kind in kinds}) > 1 or kinds[0].dtype not in _DTYPES:
        return None
    shape, axes = kinds[0].shape, equation.params.get("axes")
    if axes is None:
        axes = (len(shape) - 1,)
        if equation.params["dimension_numbers"] != ((axes, (0,)), ((), ())) or kinds[1].ndim > 1:
            return None
        if len(shape) == 2 and math.prod(shape) < LIBRARY_SIZE:  # XLA tiles this well itself
            return None
    is_trailing = axes == tuple(range(len(shape) - len(axes), len(shape)))
    in_cache = is_trailing or math.prod(shape[axis] for axis in axes) <= SHORT
    return Sweep(shape, axes) if axes and in_cache and math.prod(shape) > SHORT else None


def _identity(name: str, dtype: np.dtype) -> np.ndarray:
    """The value that leaves any other as it is. For AND it has every bit set."""
    least, most = (False, True) if dtype.kind == "b" else (-np.inf, np.inf)
    if dtype.kind == "i":
        least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    values = {"reduce_max": least, "reduce_min": most, "reduce_and": -1}
    return np.asarray(values.get(name, 0)).astype(dtype)


@functools.lru_cache(maxsize=1000)
def _merged(sweep: Sweep, names: tuple[str, ...], kinds: tuple[Any, ...], _mesh: Any) -> Any:
    """The equation that does the reductions of these `names`, on inputs of these `kinds`.

    The mesh is here to key the cache, since a trace depends on it.
    """

    @jax.jit
    def reductions(*inputs: Array) -> list[Array]:
        given = iter(inputs)
        arrays = [
            next(given) * jnp.broadcast_to(next(given), sweep.shape)
            if name == "dot_general"
            else next(given)
            for name in names
        ]
        # One that stands alone gets a partner, which the barrier keeps from being removed.
        ways = names if len(names) > 1 else (*names, "reduce_or")
        arrays += [jnp.zeros(sweep.shape, bool)] * (len(names) == 1)
        starts = [_identity(name, own.dtype) for name, own in zip(ways, arrays, strict=True)]

        def combine(first: Any, second: Any) -> list[Array]:
            return [_WAYS[name](a, b) for name, a, b in zip(ways, first, second, strict=True)]

        found = lax.reduce(arrays, starts, combine, sweep.axes)
        return lax.optimization_barrier(found)[: len(names)]

    with jax.disable_jit(False):
        return jax.make_jaxpr(reductions)(*kinds).eqns[0]


def _together(sweep: Sweep, equations: list[Any]) -> Any:
    inputs = [atom for equation in equations for atom in equation.invars]
    names = tuple(equation.primitive.name for equation in equations)
    kinds = tuple(atom.aval for atom in inputs)
    merged = _merged(sweep, names, kinds, jax.sharding.get_abstract_mesh())
    return merged.replace(invars=inputs, outvars=[own.outvars[0] for own in equations])


def _in_order(equations: list[Any]) -> Iterator[Any]:
    """Each reduction waits for company until an array needs it. So do the scalars that follow."""
    groups: dict[Sweep, list[Any]] = {}
    scalars: list[Any] = []
    awaited: set[Any] = set()

    def flush() -> Iterator[Any]:
        yield from (_together(*pair) for pair in groups.items())
        yield from scalars
        for waiting in (groups, scalars, awaited):
            waiting.clear()

    for equation in equations:
        sweep, follows = _sweep(equation), not awaited.isdisjoint(variables(equation.invars))
        is_scalar = all(atom.aval.size == 1 for atom in (*equation.invars, *equation.outvars))
        if follows and is_scalar and not equation.effects:
            scalars.append(equation)
            awaited.update(equation.outvars)
            continue
        if follows:
            yield from flush()
        if sweep:
            groups.setdefault(sweep, []).append(equation)
            awaited.update(equation.outvars)
        else:
            yield equation
    yield from flush()


def merge_reductions(jaxpr: Any) -> Any:
    """The same trace, with its long reductions restated, in its loops and branches too."""
    equations = [with_bodies(equation, merge_reductions) for equation in jaxpr.eqns]
    return jaxpr.replace(eqns=list(_in_order(equations)))
