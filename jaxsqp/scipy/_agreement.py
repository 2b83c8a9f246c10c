"""Check a trace against the function that it came from, called with NumPy arrays.

Tracing can change what NumPy code means: a sort in place does nothing, a `try` swallows JAX's
refusal, and an index past the end is clamped. The call with numbers is the truth.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._problem import inputs
from jaxsqp._problem.staging import Parameters, stage
from jaxsqp._problem.tracing import trace
from jaxsqp.scipy._functions import InJax, OnHost

NEARBY = 1e-3  # of each variable's size


def _neighbour(
    x: np.ndarray, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """A point close by, since two functions may cross at x with different slopes."""
    size = np.maximum(np.abs(x), np.where(start == 0, 1, np.abs(start)))
    move = NEARBY * np.random.default_rng(0).uniform(-1, 1, x.size) * size
    return np.clip(
        np.where((x + move < lower) | (x + move > upper), x - move, x + move), lower, upper
    )


def _traced_values(functions: Sequence[InJax], points: np.ndarray) -> list[np.ndarray]:
    """Each function at each point. Like a solver, this compiles once for each structure."""
    x = inputs.variables_of(points[0])
    traces = trace((lambda x: (0.0, [each(x) for each in functions]), None, None), x, (), True)
    staged, parameters = stage(traces, x, (), second=False, transformed=False)

    def values(parameters: Parameters, x: Array) -> list[Array]:
        return staged.functions[0].aux(parameters, x)

    compiled = staged.cache.get("values", lambda: jax.jit(values))
    return [
        np.array(each, float)
        for each in zip(*(compiled(parameters, x) for x in points), strict=True)
    ]


def _precision(function: InJax) -> float:
    """The rounding unit of the narrowest float that the function computes with."""
    dtypes = {out.aval.dtype for step in function.closed.eqns for out in step.outvars}
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return max(float(jnp.finfo(dtype).eps) for dtype in (float, *floats))


def _agrees(function: InJax, points: np.ndarray, traced: np.ndarray) -> bool:
    try:
        with np.errstate(all="ignore"):
            true = [OnHost(function.given, x).values(x) for x in points]
    except (AttributeError, TypeError):  # it was written for JAX's arrays alone, as with `x.at`
        return True
    if any(values.size != function.size for values in true):
        return False
    # A value may be zero by cancellation, so its change stands in for the size of its terms.
    finite = np.where(np.isfinite(true), true, 0)
    terms = np.abs(finite).max(axis=0) + np.abs(finite[1] - finite[0]) / NEARBY
    allowed = _precision(function) ** 0.6 * (terms + NEARBY * terms.max(initial=0))
    return bool(np.isclose(traced, true, 0, allowed, equal_nan=True).all())


def checked(
    functions: Sequence[InJax | OnHost],
    x: np.ndarray,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> list[InJax | OnHost]:
    """The functions, with each whose trace is wrong at x or beside it moved to the host."""
    traced = [function for function in functions if isinstance(function, InJax)]
    if not traced or not np.isfinite(x).all():
        return list(functions)
    points = np.array([x, _neighbour(x, start, lower, upper)])
    values = iter(_traced_values(traced, points))
    return [
        OnHost(function.given, x)
        if isinstance(function, InJax) and not _agrees(function, points, next(values))
        else function
        for function in functions
    ]
