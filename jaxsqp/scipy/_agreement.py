"""Check a trace against the function that it came from, called with NumPy arrays.

Tracing can change what NumPy code means: a sort in place does nothing, a `try` swallows JAX's
refusal, and an index past the end is clamped. The call with numbers is the truth.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp._problem import inputs
from jaxsqp._problem.staging import stage
from jaxsqp._problem.tracing import trace
from jaxsqp.scipy._differences import Stencil
from jaxsqp.scipy._functions import InJax, OnHost

NEARBY = 1e-3  # of each variable's size


def _traced_values(functions: Sequence[InJax], points: np.ndarray) -> list[np.ndarray]:
    """Each function at each point. Like a solver, this compiles once for each structure."""
    x = inputs.variables_of(points[0])
    traces = trace((lambda x: (0.0, [each(x) for each in functions]), None, None), x, (), True)
    staged, parameters = stage(traces, x, (), second=False, transformed=False)
    compiled = staged.cache.get("values", lambda: jax.jit(staged.functions[0].aux))
    found = (compiled(parameters, point) for point in points)
    return [np.array(pair, float) for pair in zip(*found, strict=True)]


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


def checked(functions: list[Any], x: np.ndarray, start: np.ndarray, stencil: Stencil) -> list[Any]:
    """The functions, with each whose trace is wrong at x or beside it moved to the host."""
    traced = [function for function in functions if isinstance(function, InJax)]
    if not traced or not np.isfinite(x).all():
        return list(functions)
    # Two functions may cross at x with different slopes, so a point close by is tried too.
    size, (lower, upper) = (
        np.maximum(np.abs(x), np.where(start == 0, 1, np.abs(start))),
        stencil[:2],
    )
    move = NEARBY * np.random.default_rng(0).uniform(-1, 1, x.size) * size
    near = np.where((x + move < lower) | (x + move > upper), x - move, x + move)
    points = np.array([x, np.clip(near, lower, upper)])
    pairs = zip(traced, _traced_values(traced, points), strict=True)
    wrong = [function for function, values in pairs if not _agrees(function, points, values)]
    return [OnHost(each.given, x) if each in wrong else each for each in functions]
