"""Sparse matrices on a fixed pattern."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import largest
from jaxsqp._linalg.indexing import replaced, take
from jaxsqp._linalg.pattern import Pattern


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseJacobian:
    """A `Jacobian` as the entries of its sparse rows, and a block of its few dense ones."""

    entries: Array
    dense: Array
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    def times(self, vector: Array) -> Array:
        rows = self.pattern.jacobian.times(self.entries, vector)
        return replaced(rows, self.pattern.dense_rows, self.dense @ vector)

    def transposed_times(self, multipliers: Array) -> Array:
        dense = take(multipliers, self.pattern.dense_rows)[:, None] * self.dense
        return self.pattern.transposed.times(self.entries, multipliers) + dense.sum(axis=0)

    def map(self, function: Callable[[Array], Array]) -> "SparseJacobian":
        return SparseJacobian(function(self.entries), function(self.dense), self.pattern)

    def scaled(self, rows: Array) -> "SparseJacobian":
        dense = take(rows, self.pattern.dense_rows)[:, None] * self.dense
        return SparseJacobian(take(rows, self.pattern.rows) * self.entries, dense, self.pattern)

    def row_sizes(self, columns: Array) -> Array:
        rows = self.pattern.jacobian.row_sizes(self.entries, columns)
        return replaced(rows, self.pattern.dense_rows, largest(self.dense * columns, axis=1))

    def column_sizes(self, rows: Array) -> Array:
        dense = largest(take(rows, self.pattern.dense_rows)[:, None] * self.dense, axis=0)
        return jnp.maximum(self.pattern.transposed.row_sizes(self.entries, rows), dense)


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
        return self.diagonal() * vector + self.pattern.off_diagonal.times(self.entries, vector)
