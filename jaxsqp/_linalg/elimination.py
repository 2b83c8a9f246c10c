"""The symbolic Cholesky factorisation: where every number will be kept, worked out in NumPy.

Blocks of the same height in the dissection tree are independent. They are padded to a
common shape and eliminated as a batch, so the factorisation is about log n steps deep.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxsqp._linalg.fronts import border_pairs, ranks_within
from jaxsqp._linalg.ordering import dissect

# A batch is split in two if that saves this many multiplications on padding.
WORTH_A_LEVEL = 4e6


@dataclasses.dataclass(eq=False)
class Level:
    """A batch of blocks. Each has a panel of (pivots + border) × pivots numbers in storage."""

    start: int
    pivots: np.ndarray  # the variables that each block eliminates, padded with n
    border: np.ndarray  # the later variables that they touch, likewise
    plan: "Elimination"

    @property
    def shape(self) -> tuple[int, int, int]:
        return *self.pivots.shape, self.border.shape[1]

    @functools.cached_property
    def is_padding(self) -> np.ndarray:
        return self.pivots == self.plan.n

    @functools.cached_property
    def sources(self) -> np.ndarray:
        """The entries of the blocks' border × border updates that are needed."""
        real = self.border < self.plan.n
        needed = real[:, :, None] & np.tri(real.shape[1], dtype=bool)
        return np.flatnonzero(needed).astype(np.int32)

    @functools.cached_property
    def targets(self) -> np.ndarray:
        """Where in storage each of `sources` is subtracted."""
        width = max(self.shape[2], 1)
        row, column = np.divmod(self.sources, width)
        border = self.border.ravel()
        return self.plan.place(border[row], border[row - row % width + column])


def _batches(blocks: np.ndarray, pivots: np.ndarray, borders: np.ndarray) -> list[np.ndarray]:
    """The blocks of one height, split where the padding would cost too much."""
    blocks = blocks[np.argsort(pivots[blocks] + borders[blocks])]

    def costs(ordered: np.ndarray) -> np.ndarray:
        s, r = (np.maximum.accumulate(sizes[ordered]).astype(float) for sizes in (pivots, borders))
        return np.arange(1, ordered.size + 1) * (s + 10) * (s + r) ** 2

    heads, tails = costs(blocks), costs(blocks[::-1])[::-1]
    split = heads[:-1] + tails[1:]
    if not split.size or heads[-1] - split.min() < max(WORTH_A_LEVEL, heads[-1] / 4):
        return [blocks]
    halves = np.split(blocks, [split.argmin() + 1])
    return [batch for half in halves for batch in _batches(half, pivots, borders)]


class Elimination:
    """The plan for a symmetric pattern. Its large index arrays are made only when asked for."""

    def __init__(self, graph: Any) -> None:
        self.n = n = graph.shape[0]
        block, parents = dissect(graph)
        height = np.zeros(parents.size, int)
        for child in np.flatnonzero(parents >= 0)[::-1]:
            height[parents[child]] = max(height[parents[child]], height[child] + 1)
        self._block, self._turn = block, height[block] * n + np.arange(n)
        self._column = ranks_within(block, self._turn)
        owners, touched = border_pairs(graph, block, parents, height)
        ranks = ranks_within(owners, self._turn[touched])
        pivots, borders = np.bincount(block), np.bincount(owners, minlength=parents.size)

        self.levels: list[Level] = []
        self.size = 0
        self._start, self._width = np.zeros((2, parents.size), int)
        for level in range(height.max() + 1):
            for batch in _batches(np.flatnonzero(height == level), pivots, borders):
                slot = np.full(parents.size, -1)
                slot[batch] = np.arange(batch.size)
                tables = []
                for owner, rank, variable, sizes in (
                    (block, self._column, np.arange(n), pivots),
                    (owners, ranks, touched, borders),
                ):
                    table = np.full((batch.size, sizes[batch].max()), n, np.int32)
                    here = slot[owner] >= 0
                    table[slot[owner[here]], rank[here]] = variable[here]
                    tables.append(table)
                self.levels.append(Level(self.size, tables[0], tables[1], self))
                count, width, border = self.levels[-1].shape
                self._width[batch] = width
                self._start[batch] = self.size + np.arange(count) * (width + border) * width
                self.size += count * (width + border) * width
        keys = np.concatenate([block * n + np.arange(n), owners * n + touched])
        order = np.argsort(keys)
        self._keys = keys[order]
        self._rows = np.concatenate([self._column, self._width[owners] + ranks])[order]

    @property
    def numbers(self) -> int:
        """About how many numbers a factorisation keeps, with its index arrays."""
        updates = [count * border**2 for count, _, border in (x.shape for x in self.levels)]
        return 4 * self.size + 3 * sum(updates)

    def place(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entries between these variables are stored, as an index for a scatter."""
        earlier = self._turn[first] < self._turn[second]
        column, row = np.where(earlier, first, second), np.where(earlier, second, first)
        block = self._block[column]
        row = self._rows[np.searchsorted(self._keys, block * self.n + row)]
        places = self._start[block] + row * self._width[block] + self._column[column]
        return places.astype(np.int32)
