"""The ways to store J and H. Each is a pytree, and the method never indexes one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import Map, largest
from jaxsqp._linalg.sparse import SparseHessian, SparseJacobian


class Dense(NamedTuple):
    """A `Jacobian` or a `Symmetric` with every entry stored."""

    array: Array

    def times(self, vector: Array) -> Array:
        return self.array @ vector

    def transposed_times(self, multipliers: Array) -> Array:
        return multipliers @ self.array

    def map(self, function: Map) -> "Dense":
        """A function of each entry, which must leave a zero as it is."""
        return Dense(function(self.array))

    def scaled(self, rows: Array) -> "Dense":
        return Dense(rows[:, None] * self.array)

    def row_sizes(self, columns: Array) -> Array:
        """The largest magnitude in each row of J·diag(columns)."""
        return largest(self.array * columns, axis=1)

    def column_sizes(self, rows: Array) -> Array:
        """The largest magnitude in each column of diag(rows)·J."""
        return largest(rows[:, None] * self.array, axis=0)

    def diagonal(self) -> Array:
        return jnp.sum(self.array * jnp.eye(len(self.array), dtype=self.array.dtype), axis=0)

    def in_full(self) -> Array:
        return self.array

    def plus_diagonal(self, diagonal: Array) -> "Dense":
        return Dense(self.array + diagonal * jnp.eye(diagonal.size, dtype=diagonal.dtype))


class Tiny(Dense):
    """A J whose KKT systems are solved in plain array code, which a CPU's kernel can hold."""


class Factored(NamedTuple):
    """H = rootᵀ·root, which is positive definite by construction."""

    root: Array
    inverse_root: Array

    def times(self, vector: Array) -> Array:
        return (self.root @ vector) @ self.root

    def diagonal(self) -> Array:
        return (self.root**2).sum(axis=0)

    def in_full(self) -> Array:
        return self.root.T @ self.root


class Gram(NamedTuple):
    """H = rootᵀ·root + rest. It is never multiplied out, which would lose half the digits."""

    root: Array
    rest: Dense
    blur: Array  # each diagonal entry of H is known to a few roundings of this

    def times(self, vector: Array) -> Array:
        return (self.root @ vector) @ self.root + self.rest.times(vector)

    def diagonal(self) -> Array:
        return (self.root**2).sum(axis=0) + self.rest.diagonal()

    def plus_diagonal(self, diagonal: Array) -> "Gram":
        return self._replace(rest=self.rest.plus_diagonal(diagonal))


class LowRank(NamedTuple):
    """H = diag(base) + addedᵀ·added − removedᵀ·removed, with a few rows in each of the two."""

    base: Array
    added: Array
    removed: Array

    @classmethod
    def of_diagonal(cls, base: Array) -> "LowRank":
        nothing = jnp.zeros((0, base.size), base.dtype)
        return cls(base, nothing, nothing)

    def times(self, vector: Array) -> Array:
        change = (self.added @ vector) @ self.added - (self.removed @ vector) @ self.removed
        return self.base * vector + change

    def diagonal(self) -> Array:
        return self.base + (self.added**2).sum(axis=0) - (self.removed**2).sum(axis=0)

    def in_full(self) -> Array:
        return jnp.diag(self.base) + self.added.T @ self.added - self.removed.T @ self.removed


class Products(NamedTuple):
    """A `Symmetric` that is too large to store."""

    times: Map
    diagonal: Callable[[], Array]  # only its size, estimated


Jacobian = Dense | SparseJacobian
Symmetric = Dense | Gram | LowRank | Products | SparseHessian
