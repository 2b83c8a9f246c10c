"""Decide for each function whether JAX can trace it, and run it on the host if not.

Tracing can change what NumPy code means: a sort in place does nothing, a `try` swallows JAX's
refusal, and an index past the end is clamped. So a trace must agree with a call with numbers.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxsqp._problem import inputs
from jaxsqp._problem.staging import stage
from jaxsqp._problem.tracing import trace
from jaxsqp.scipy import _differences
from jaxsqp.scipy._differences import Stencil

NEARBY = 1e-3  # of each variable's size


class Given(NamedTuple):
    """A function as SciPy takes it. `jac` is a function, True if `fun` gives it too, or neither."""

    name: str
    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    lower: Any = None  # the limits of a constraint
    upper: Any = None


def _as_vector(values: Any, library: Any, name: str) -> Any:
    """A number, an array or a list of them, as one vector."""
    if values is None:
        raise TypeError(f"{name} returned None. Add the missing return.")
    if isinstance(values, list | tuple):
        parts = (_as_vector(part, library, name) for part in values)
        return library.concatenate([library.zeros(0), *parts])
    return library.ravel(library.asarray(values))


class OnHost:
    """A function that is called with NumPy arrays, as SciPy calls it."""

    def __init__(self, given: Given, x0: np.ndarray) -> None:
        self.given, self.calls = given, 0
        self._x, self._values, self._gradient = x0, *self._call(x0)
        self.size = self._values.size

    def __call__(self, x: Array) -> Array:
        """What JAX sees of it."""
        return jnp.zeros(self.size)

    @property
    def needs_differences(self) -> bool:
        return not (self.given.jac is True or callable(self.given.jac))

    def _call(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        self.calls += 1
        found = self.given.fun(x.copy(), *self.given.args)
        value, gradient = found if self.given.jac is True else (found, None)
        return _as_vector(value, np, self.given.name).astype(float), gradient

    def values(self, x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self._x):
            self._x, self._values, self._gradient = x, *self._call(x)
        if (size := self._values.size) != self.size:
            raise ValueError(f"{self.given.name} gave {self.size} values, then {size}.")
        return self._values

    def jacobian(self, x: np.ndarray, scale: np.ndarray, stencil: Stencil) -> np.ndarray:
        here, (name, _, jac, args, *_) = self.values(x), self.given
        if self.needs_differences:
            return _differences.jacobian(lambda x: self._call(x)[0], x, here, scale, stencil)
        found = self._gradient if jac is True else jac(x.copy(), *args)
        found = np.array(found.toarray() if sparse.issparse(found) else found, float)
        if found.size != np.prod(shape := (here.size, x.size)):
            raise ValueError(f"The jac of {name} has the shape {found.shape}, not {shape}.")
        return found.reshape(shape)


@dataclasses.dataclass(eq=False)
class InJax:
    """A function that JAX has traced."""

    given: Given
    closed: Any
    size: int

    def __call__(self, x: Array) -> Array:
        return jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, x)[0]


def adopt(given: Given, x0: np.ndarray) -> InJax | OnHost:
    """The function in the form that can run. Its own errors come from a call with numbers."""

    def traced(x: Array) -> Array:
        found = given.fun(x, *given.args)
        return _as_vector(found[0] if given.jac is True else found, jnp, given.name)

    try:
        closed = jax.make_jaxpr(traced)(x0)
    except Exception:  # NumPy, SciPy and compiled code each refuse a tracer in their own way
        return OnHost(given, x0)
    return InJax(given, closed, closed.out_avals[0].size)


def _traced_values(functions: Sequence[InJax], points: np.ndarray) -> list[np.ndarray]:
    """Each function at each point. Like a solver, this compiles once for each structure."""
    x = inputs.variables_of(points[0])
    traces = trace((lambda x: (0.0, [each(x) for each in functions]), None, None), x, (), True)
    staged, parameters = stage(traces, x, (), order=1)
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
    size = np.maximum(np.abs(x), np.where(start == 0, 1, np.abs(start)))
    move = NEARBY * np.random.default_rng(0).uniform(-1, 1, x.size) * size
    near = np.where((x + move < stencil.lower) | (x + move > stencil.upper), x - move, x + move)
    points = np.array([x, np.clip(near, stencil.lower, stencil.upper)])
    pairs = zip(traced, _traced_values(traced, points), strict=True)
    wrong = [function for function, values in pairs if not _agrees(function, points, values)]
    return [OnHost(each.given, x) if each in wrong else each for each in functions]
