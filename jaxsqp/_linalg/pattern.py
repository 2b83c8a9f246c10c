"""Where a sparse problem's Jacobian and Hessian have entries."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from jaxsqp._linalg.elimination import Elimination
from jaxsqp._linalg.fronts import Fronts


def _index(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int32)


class Pattern:
    """The patterns of J's sparse rows and of H, and the plan for factorising with them."""

    def __init__(self, jacobian: Any, dense_rows: np.ndarray, hessian: Any | None) -> None:
        """`jacobian` is a CSR mask in which the `dense_rows` are empty."""
        self.m, self.n = jacobian.shape
        self.dense_rows, self._jacobian = dense_rows.astype(np.int32), jacobian
        self.rows, self.columns = map(_index, jacobian.tocoo().coords)
        square = sparse.csr_array((self.n, self.n)) if hessian is None else hessian
        self.below_diagonal = tuple(map(_index, sparse.tril(square, -1, "coo").coords))
        self.elimination = Elimination(jacobian.T @ jacobian + square + sparse.eye_array(self.n))

    def _kkt_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of the KKT matrix, then J's entries, and then H's with its diagonal."""
        whole, (below, above) = np.arange(self.n + self.m), self.below_diagonal
        first = [whole, self.n + self.rows, whole[: self.n], below]
        second = [whole, self.columns, whole[: self.n], above]
        return np.concatenate(first), np.concatenate(second)

    @functools.cached_property
    def fronts(self) -> Fronts:
        ends = self._kkt_entries()
        half = sparse.csr_array((np.ones(ends[0].size), ends))
        return Fronts(half + half.T)

    @functools.cached_property
    def kkt_places(self) -> np.ndarray:
        """Where the entries of the KKT matrix go in the factorisation's storage."""
        return self.fronts.place(*self._kkt_entries())

    @functools.cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of entries in a row of J, whose products make up half of JᵀJ."""
        starts = self._jacobian.indptr[self.rows]
        counts = np.arange(starts.size) - starts + 1
        first = np.repeat(np.arange(starts.size), counts)
        second = np.arange(first.size) - np.repeat(np.cumsum(counts) - counts - starts, counts)
        return _index(first), _index(second)

    @functools.cached_property
    def _places(self) -> np.ndarray:
        diagonal = np.arange(self.n)
        ends = (
            np.concatenate([diagonal, self.columns[pair], diagonal, below])
            for pair, below in zip(self.pairs, self.below_diagonal, strict=True)
        )
        return self.elimination.place(*ends)

    def places(self, count: int) -> np.ndarray:
        """Where the terms of a system go: a diagonal, then the `pairs`, then any entries of H."""
        return self._places[:count]
