"""Where a sparse problem's Jacobian and Hessian have entries."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from jaxsqp._linalg.ell import Ell
from jaxsqp._linalg.fronts import Fronts
from jaxsqp._linalg.tiles import Tiles, tiles_for
from jaxsqp._unofficial import may_mark


def _index(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int32)


class Pattern:
    """The patterns of J's sparse rows and of H, and the plan for factorising with them."""

    def __init__(self, jacobian: Any, dense_rows: np.ndarray, hessian: Any, kernels: bool) -> None:
        """`jacobian` is a CSR mask in which the `dense_rows` are empty."""
        self.m, self.n = jacobian.shape
        self.dense_rows, self._kernels = dense_rows.astype(np.int32), kernels
        self.rows, self.columns = map(_index, jacobian.tocoo().coords)
        square = sparse.csr_array((self.n, self.n)) if hessian is None else hessian
        self.below_diagonal = tuple(map(_index, sparse.tril(square, -1, "coo").coords))
        below, above = self.below_diagonal
        self.jacobian = Ell(self.rows, self.columns, self.m)
        self.transposed = Ell(self.columns, self.rows, self.n)
        self.off_diagonal = Ell(np.append(below, above), np.append(above, below), self.n)

    def _kkt_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of the KKT matrix, then J's entries, and then H's with its diagonal."""
        whole, (below, above) = np.arange(self.n + self.m), self.below_diagonal
        first = [whole, self.n + self.rows, whole[: self.n], below]
        second = [whole, self.columns, whole[: self.n], above]
        return np.concatenate(first), np.concatenate(second)

    @functools.cached_property
    def _graph(self) -> Any:
        ends = self._kkt_entries()
        half = sparse.csr_array((np.ones(ends[0].size), ends))
        return half + half.T

    @functools.cached_property
    def fronts(self) -> Fronts:
        return Fronts(self._graph)

    @functools.cached_property
    def tiles(self) -> Tiles | None:
        return tiles_for(self._graph)

    @property
    def plan(self) -> Fronts | Tiles:
        """Tiles where XLA can make a native loop of them, and they are not too many."""
        return (self.tiles if self._kernels and may_mark() else None) or self.fronts

    def places(self, plan: Fronts | Tiles) -> np.ndarray:
        """Where the entries of the KKT matrix go in the factorisation's storage."""
        return plan.place(*self._kkt_entries())
