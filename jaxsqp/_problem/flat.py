"""The flat problem, which replies to the core's requests."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import tiny, when
from jaxsqp._linalg.matrices import Symmetric
from jaxsqp._method.requests import (
    AskDerivatives,
    AskHessian,
    AskValues,
    Derivatives,
    Hessian,
    Values,
)
from jaxsqp._problem.derivatives import Functions, Storage, finite_where
from jaxsqp._problem.staging import Parameters, Staged


class Data(NamedTuple):
    """The arrays that a solution depends on."""

    parameters: Parameters
    lower: Array
    upper: Array


class Problem(NamedTuple):
    """f and c, whose rows are the inequalities and then the equalities."""

    staged: Staged
    storage: Storage
    data: Data

    @contextlib.contextmanager
    def _as_the_user_wrote(self) -> Iterator[Functions]:
        # Without jit, a scan in a custom derivative would be unrolled.
        with jax.disable_jit(False), jax.default_matmul_precision(self.staged.matmul_precision):
            yield Functions(self.staged, self.data.parameters)

    def values(self, x: Array) -> Values:
        """An infinite limit switches an inequality off."""
        with self._as_the_user_wrote() as functions:
            f, ineq, eq = functions.values(x)
        return Values(f.reshape(()), jnp.concatenate([jnp.maximum(ineq, -1 / tiny(x)), eq]))

    def derivatives(self, x: Array) -> Derivatives:
        with self._as_the_user_wrote() as functions:
            return self.storage.first(functions, x, self.data.lower == self.data.upper)

    def hessian(self, x: Array, weights: Array) -> Symmetric:
        """That of a weighted sum of f and c. An infinite entry, as x^1.5 has at 0, becomes 0."""
        with self._as_the_user_wrote() as functions:
            matrix = self.storage.second(functions, x, weights)
        return jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0), matrix)

    def gradient(self, x: Array, weights: Array) -> Array:
        """That of such a sum, whatever pattern J is thought to have."""
        with self._as_the_user_wrote() as functions:
            return finite_where(self.data.lower == self.data.upper, functions.pull(x, weights))

    def hessian_times(self, x: Array, weights: Array, vector: Array) -> Array:
        """Likewise."""
        with self._as_the_user_wrote() as functions:
            return functions.bend(x, weights, vector[None])[0]

    def aux(self, x: Array) -> list[Any]:
        """The arrays in f's `aux`."""
        with self._as_the_user_wrote():
            return self.staged.functions[0].aux(self.data.parameters, x)

    def evaluate(self, request: Any) -> Any:
        """The reply to a request, whether it is wanted or not."""
        match request:
            case AskValues():
                return self.values(request.x)
            case AskDerivatives():
                return self.derivatives(request.x)
            case AskHessian():
                return Hessian(self.hessian(request.x, request.weights))
        return self.gradient(request.x, request.weights)


def if_wanted(evaluate: Any, data: Data, request: Any) -> Any:
    """A jitted `evaluate(data, request)`, or else zeros at no cost."""
    asked = request._replace(wanted=None)
    blank = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(data, asked))
    return when(request.wanted, lambda _: evaluate(data, asked), blank)
