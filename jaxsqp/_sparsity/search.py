"""Find a matrix's pattern from which rows respond to groups of its columns, in NumPy.

Each row keeps a list of blocks of columns that it may touch. The blocks are dealt into random
groups, and any whose group draws no response is struck off. The rest are split, until each is a
single column. So a row of k entries takes about k·log n products, in whatever order they stand.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

# From a number below BATCH for each column, or any other for none, to each group's responses.
Respond = Callable[[np.ndarray], np.ndarray]

BATCH = 16
SPLIT = 4
GROUPS_PER_BLOCK = 5  # in the longest list, so that few false blocks survive a round
LONGEST_SPARSE_ROW = 40
MOST_LONG_ROWS = 1000
SPARSE_SHARE = 0.1
MOST_PER_COLUMN = 200


def looks_sparse(respond: Respond, n: int) -> bool:
    """Whether a few columns are sparse, leaving one aside. A dense pattern would not fit."""
    chosen, groups = np.random.default_rng(0).permutation(n)[:BATCH], np.full(n, -1)
    groups[chosen] = np.arange(chosen.size)
    responses = respond(groups)
    most = min(SPARSE_SHARE * responses.shape[1], MOST_PER_COLUMN)
    return bool(np.sort(responses.sum(axis=1))[:-1].mean() <= most)


def _responding(
    respond: Respond, of_columns: np.ndarray, rows: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Whether each of these rows responds to the group beside it."""
    starts = range(0, of_columns.max() + 1, BATCH)
    bits = [np.packbits(respond(of_columns - start), axis=0) for start in starts]
    return np.concatenate(bits)[groups >> 3, rows] << (groups & 7).astype(np.uint8) >= 128


def short_rows(respond: Respond, m: int, n: int) -> tuple[Any, np.ndarray]:
    """The pattern without its few long rows, and which those are."""
    rng, width = np.random.default_rng(0), SPLIT ** int(np.ceil(np.log(n) / np.log(SPLIT)))
    rows: np.ndarray = np.arange(m, dtype=np.int32)
    blocks, long, settled = np.zeros_like(rows), np.zeros(m, bool), False
    while rows.size and not settled:
        count = -(-GROUPS_PER_BLOCK * np.bincount(rows).max() // BATCH) * BATCH
        if splitting := width > 1:
            width, rows = width // SPLIT, np.repeat(rows, SPLIT)
            blocks = (SPLIT * blocks[:, None] + np.arange(SPLIT, dtype=np.int32)).ravel()
            rows, blocks = rows[blocks * width < n], blocks[blocks * width < n]
        total = -(-n // width)
        # Neighbours share rows more often than not, so they go into different groups.
        turns = rng.permuted(np.tile(np.arange(count), (total // count + 1, 1)), axis=1)
        groups = turns.ravel()[:total].astype(np.int32)
        kept = _responding(respond, np.repeat(groups, width)[:n], rows, groups[blocks])
        settled = width == 1 and (kept.all() or total <= count) and not splitting
        lengths = np.bincount(rows[kept], minlength=m)
        usual = np.sort(lengths)[:-MOST_LONG_ROWS].max(initial=0)
        long |= lengths > max(LONGEST_SPARSE_ROW, 2 * usual)
        kept &= ~long[rows]
        rows, blocks = rows[kept], blocks[kept]
    return sparse.csr_array((np.ones(rows.size), (rows, blocks)), (m, n)), np.flatnonzero(long)


def each_column(respond: Respond, chosen: np.ndarray, n: int, m: int) -> Any:
    """The transposed pattern of the chosen columns, of n in all, each found on its own."""
    groups, found = np.full(n, -1), [sparse.csr_array((0, m))]
    groups[chosen] = np.arange(chosen.size)
    found += [sparse.csr_array(respond(groups - k)) for k in range(0, chosen.size, BATCH)]
    rows, columns = sparse.vstack(found).tocoo().coords
    return sparse.csr_array((np.ones(rows.size), (chosen[rows], columns)), (n, m))


def colours(mask: Any) -> np.ndarray:
    """A colour for each column, the lowest that no other in any of its rows has."""
    by_column, taken, found = sparse.csc_array(mask), [0] * mask.shape[0], []
    indices, ends = by_column.indices.tolist(), by_column.indptr.tolist()
    for start, end in itertools.pairwise(ends):
        rows, used = indices[start:end], 0
        for row in rows:
            used |= taken[row]
        lowest = ~used & (used + 1)
        for row in rows:
            taken[row] |= lowest
        found.append(lowest.bit_length() - 1)
    return np.array(found, np.int64)
