"""Decide for each function whether JAX can trace it, and run it on the host if not."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxsqp.scipy import _differences
from jaxsqp.scipy._differences import Stencil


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
