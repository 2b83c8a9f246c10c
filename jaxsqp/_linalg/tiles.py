"""Plan a sparse LDLᵀ factorisation for one CPU core, in NumPy.

The vertices are ordered by minimum degree, and gathered into tiles that fill a vector register.
Nested dissection makes several times the work of a chain, to gain a width that a core cannot use.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxsqp._linalg.ordering import find_hubs, ranks_within

SIDE = 4
MOST_PRODUCTS = 2000  # for each row of tiles. Beyond it, a library's large products are quicker


def _minimum_degree(graph: Any) -> np.ndarray:
    """Each vertex's turn. SciPy offers this order only as part of a factorisation, however poor."""
    hubs, turns = find_hubs(graph, graph.shape[0] ** 0.5), np.full(graph.shape[0], graph.shape[0])
    if rest := int(np.sum(~hubs)):
        dominant = graph[~hubs][:, ~hubs].astype(bool) + rest * sparse.eye_array(rest)
        settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        turns[~hubs] = linalg.spilu(dominant.tocsc(), drop_tol=1, fill_factor=1, **settings).perm_c
    return np.argsort(np.argsort(turns, kind="stable"))


def _elimination_tree(first: np.ndarray, second: np.ndarray, n: int) -> list[int]:
    """The parent of each vertex, or n, by Liu's method. A spanning tree has all that it needs."""
    edges = sparse.csr_array((second.astype(float), (first, second)), (n, n))
    earlier, later = np.sort(csgraph.minimum_spanning_tree(edges).tocoo().coords, axis=0)
    order, ancestors, parents = np.argsort(later), list(range(n)), [n] * n
    for below, vertex in zip(earlier[order].tolist(), later[order].tolist(), strict=True):
        while ancestors[below] != below:
            ancestors[below], below = vertex, ancestors[below]
        ancestors[below] = parents[below] = vertex
    return parents


def _gather(parents: list[int]) -> np.ndarray:
    """The tile of each vertex. Only children and siblings share one, since others would fill in."""
    waiting: list[list[list[int]]] = [[] for _ in range(len(parents) + 1)]
    tiles = []
    for vertex, parent in enumerate(parents):
        filling: list[int] = []
        for group in [*sorted(waiting[vertex], key=len, reverse=True), [vertex]]:
            if len(filling) + len(group) > SIDE:
                tiles.append(filling)
                filling = []
            filling += group
        (tiles if len(filling) == SIDE else waiting[parent]).append(filling)
    tiles += waiting[-1]
    numbers = np.repeat(np.arange(len(tiles)), list(map(len, tiles)))
    return numbers[np.argsort(np.concatenate(tiles))]


def _filled(first: np.ndarray, second: np.ndarray, count: int) -> list[list[int]] | None:
    """The tiles in each row of Lᵀ, unless they would take too many products."""
    upper = first < second
    graph = sparse.csr_array((np.ones(upper.sum()), (first[upper], second[upper])), (count, count))
    rows, allowed = graph.tolil().rows.tolist(), MOST_PRODUCTS * count
    for k in range(count):
        later = sorted(set(rows[k]))
        rows[k], allowed = [k, *later], allowed - len(later) ** 2 // 2
        if allowed < 0:
            return None
        if later:
            rows[later[0]] += later[1:]
    return rows


class Tiles:
    """The upper triangle of a symmetric pattern as tiles, row by row, with its fill."""

    def __init__(self, tile: np.ndarray, filled: list[list[int]]) -> None:
        self.count, lengths = len(filled), list(map(len, filled))
        # With no other pivoting, a row's pivot is best taken after those of its variables.
        self.slots = (SIDE * tile + ranks_within(tile, np.arange(tile.size))).astype(np.int32)
        self.starts = np.cumsum([0, *lengths], dtype=np.int32)
        self.rows = np.repeat(np.arange(self.count, dtype=np.int32), lengths)
        self.columns = np.concatenate(filled, dtype=np.int32)
        self._keys = self.rows.astype(np.int64) * self.count + self.columns
        # Each tile past the diagonal multiplies those before it in its row, and itself.
        diagonal = self.starts[self.rows]
        products = np.arange(self.rows.size) - diagonal
        before = np.repeat(np.cumsum(products) - products - diagonal - 1, products)
        self.targets = self._find(
            self.columns[np.arange(before.size) - before], np.repeat(self.columns, products)
        )
        self.numbers = 3 * self.rows.size * SIDE**2 + self.targets.size  # that it takes to run

    def _find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        keys = rows.astype(np.int64) * self.count + columns
        return np.searchsorted(self._keys, keys).astype(np.int32)

    def place(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entries between these vertices are stored."""
        row, column = np.sort([self.slots[first], self.slots[second]], axis=0)
        return (self._find(row // SIDE, column // SIDE) * SIDE + row % SIDE) * SIDE + column % SIDE


def tiles_for(graph: Any) -> Tiles | None:
    """The plan for a symmetric pattern, unless it fills in too much."""
    turns, ends = _minimum_degree(graph), graph.tocoo().coords
    first, second = (turns[end] for end in ends)
    upper = first < second
    tile = _gather(_elimination_tree(first[upper], second[upper], turns.size))[turns]
    filled = _filled(tile[ends[0]], tile[ends[1]], tile.max() + 1)
    return None if filled is None else Tiles(tile, filled)
