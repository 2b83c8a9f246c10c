"""Products with a sparse matrix, for which each row gathers its entries from a table.

This is the ELL format. A scatter, which takes one entry at a time, is 4 times slower, and is left
only the ends of rows that are far longer than the rest.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._linalg.indexing import put, take
from jaxsqp._linalg.ordering import ranks_within

PADDING = 4  # how many times its entries a table may hold


class Ell:
    """A matrix with `count` rows, whose values stand at the `sources` of a vector of entries."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, sources: np.ndarray, count: int):
        ranks = ranks_within(rows, columns)
        filled = np.bincount(ranks)
        all_fit = count * filled.size <= PADDING * rows.size
        shape = (count, filled.size if all_fit else int(np.sum(count <= PADDING * filled)))
        inside = ranks < shape[1]

        def table(values: np.ndarray) -> np.ndarray:
            blank = np.zeros(shape, values.dtype)
            blank[rows[inside], ranks[inside]] = values[inside]
            return blank

        self._present, self._columns, self._sources = map(table, (inside, columns, sources))
        self._overflow = rows[~inside], columns[~inside], sources[~inside]

    def _terms(self, entries: Array, vector: Array) -> tuple[Array, Array]:
        _, columns, sources = self._overflow
        tabled = take(entries, self._sources) * take(vector, self._columns)
        return jnp.where(self._present, tabled, 0), take(entries, sources) * take(vector, columns)

    def times(self, entries: Array, vector: Array) -> Array:
        tabled, rest = self._terms(entries, vector)
        return put(jnp.sum(tabled, axis=1), self._overflow[0], rest)

    def row_sizes(self, entries: Array, vector: Array) -> Array:
        """The largest magnitude among the terms of each entry of that product."""
        tabled, rest = map(jnp.abs, self._terms(entries, vector))
        return put(jnp.max(tabled, axis=1, initial=0), self._overflow[0], rest, lax.scatter_max)
