"""The flat problem that the method solves."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import source_info_util

from jaxsqp._arrays import among_last, tiny
from jaxsqp._linalg.matrices import Jacobian, Symmetric
from jaxsqp._problem.derivatives import Derivatives, Functions, finite_where
from jaxsqp._problem.staging import Parameters, Staged


class Data(NamedTuple):
    """The arrays that a solution depends on."""

    parameters: Parameters
    lower: Array
    upper: Array


@contextlib.contextmanager
def solver_numerics() -> Iterator[None]:
    """The rules for the solver's own algebra, whatever the user has chosen for theirs."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextlib.contextmanager
def lean_tracing() -> Iterator[None]:
    """Shorten the first call: make no call of each `jnp` function, and keep one source line."""
    with jax.disable_jit(), source_info_util.user_context(source_info_util.current().traceback):
        yield


@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise f(x) over lower ≤ x ≤ upper, with c(x) ≤ 0 but for its last `n_eq` rows, = 0."""

    staged: Staged
    storage: Derivatives
    data: Data

    @property
    def lower(self) -> Array:
        return self.data.lower

    @property
    def upper(self) -> Array:
        return self.data.upper

    @property
    def n_eq(self) -> int:
        return self.staged.eq.size

    @property
    def n_rows(self) -> int:
        return self.staged.n_rows

    @property
    def is_eq(self) -> Array:
        return among_last(self.n_eq, self.n_rows)

    def violations(self, c: Array) -> Array:
        if 0 < self.n_eq < self.n_rows:
            return jnp.where(self.is_eq, jnp.abs(c), jnp.maximum(c, 0))
        return jnp.abs(c) if self.n_eq else jnp.maximum(c, 0)

    @contextlib.contextmanager
    def _as_the_user_wrote(self) -> Iterator[Functions]:
        # Without jit, a scan in a custom derivative would be unrolled.
        with jax.disable_jit(False), jax.default_matmul_precision(self.staged.matmul_precision):
            yield Functions(self.staged, self.data.parameters)

    def values(self, x: Array) -> tuple[Array, Array]:
        """f and c. An infinite limit switches an inequality off."""
        with self._as_the_user_wrote() as functions:
            f, ineq, eq = functions.values(x)
        return f.reshape(()), jnp.concatenate([jnp.maximum(ineq, -1 / tiny(x)), eq])

    def derivatives(self, x: Array) -> tuple[Array, Jacobian, Array]:
        """∇f, J, and whether J agrees with the user's functions."""
        with self._as_the_user_wrote() as functions:
            return self.storage.first(functions, x, self.lower == self.upper)

    def blank_jacobian(self, x: Array) -> Jacobian:
        return self.storage.blank_jacobian(x, self.n_rows)

    def hessian(self, x: Array, weight: Array, multipliers: Array) -> Symmetric:
        """That of weight·f + multipliers·c. An infinite entry, as x^1.5 has at 0, becomes 0."""
        with self._as_the_user_wrote() as functions:
            matrix = self.storage.second(functions, x, jnp.append(weight, multipliers))
        return jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0), matrix)

    def lagrangian_gradient(self, x: Array, weight: Array, multipliers: Array) -> Array:
        """Straight from the user's functions, whatever pattern J is thought to have."""
        with self._as_the_user_wrote() as functions:
            pull = functions.pull(x, jnp.append(weight, multipliers))
        return finite_where(self.lower == self.upper, pull)

    def hessian_times(self, x: Array, weight: Array, multipliers: Array, vector: Array) -> Array:
        """Likewise."""
        with self._as_the_user_wrote() as functions:
            return functions.bend(x, jnp.append(weight, multipliers), vector[None])[0]

    def aux(self, x: Array) -> list[Any]:
        """The arrays in f's `aux`."""
        with self._as_the_user_wrote():
            return self.staged.functions[0].aux(self.data.parameters, x)
