"""Sparse matrices on a fixed pattern."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import largest
from jaxsqp._linalg.indexing import put, take
from jaxsqp._linalg.pattern import Pattern


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseJacobian:
    """A `Jacobian` as the entries of its sparse rows, and a block of its few dense ones."""

    entries: Array
    dense: Array
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    def _by_row(self, entries: Array, dense: Array, how: Callable) -> Array:
        rows = put(jnp.zeros(self.pattern.m, dense.dtype), self.pattern.rows, entries, how)
        return put(rows, self.pattern.dense_rows, dense)

    def times(self, vector: Array) -> Array:
        entries = self.entries * take(vector, self.pattern.columns)
        return self._by_row(entries, self.dense @ vector, lax.scatter_add)

    def transposed_times(self, multipliers: Array) -> Array:
        scaled = self.scaled(multipliers)
        return put(scaled.dense.sum(axis=0), self.pattern.columns, scaled.entries)

    def map(self, function: Callable[[Array], Array]) -> "SparseJacobian":
        return SparseJacobian(function(self.entries), function(self.dense), self.pattern)

    def scaled(self, rows: Array) -> "SparseJacobian":
        dense = take(rows, self.pattern.dense_rows)[:, None] * self.dense
        return SparseJacobian(take(rows, self.pattern.rows) * self.entries, dense, self.pattern)

    def row_sizes(self, columns: Array) -> Array:
        entries = jnp.abs(self.entries * take(columns, self.pattern.columns))
        return self._by_row(entries, largest(self.dense * columns, axis=1), lax.scatter_max)

    def column_sizes(self, rows: Array) -> Array:
        scaled = self.scaled(rows).map(jnp.abs)
        dense = largest(scaled.dense, axis=0)
        return put(dense, self.pattern.columns, scaled.entries, lax.scatter_max)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseHessian:
    """A `Symmetric` as its lower triangle, with the whole diagonal first."""

    entries: Array
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    def diagonal(self) -> Array:
        return self.entries[: self.pattern.n]

    def plus_diagonal(self, diagonal: Array) -> "SparseHessian":
        padded = jnp.pad(diagonal, (0, self.entries.size - diagonal.size))
        return SparseHessian(self.entries + padded, self.pattern)

    def times(self, vector: Array) -> Array:
        below, (rows, columns) = self.entries[self.pattern.n :], self.pattern.below_diagonal
        product = put(self.diagonal() * vector, rows, below * take(vector, columns))
        return put(product, columns, below * take(vector, rows))
