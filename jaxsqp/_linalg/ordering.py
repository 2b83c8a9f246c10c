"""Nested dissection: an order of elimination with little fill and few dependent steps.

Every part of the graph is cut at once, by a level of a breadth-first search from one of
its ends. On a chain that is cyclic reduction, and on a grid it cuts along diagonals.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

LARGEST_LEAF = 12  # a part this small is eliminated as one dense block
HUB_FACTOR = 10  # a vertex with this many times the usual degree, and more, is ordered last
FEWEST_HUB_NEIGHBOURS = 50


def ranks_within(owners: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The place of each item among those of its owner, when they are sorted by `order`."""
    sorting = np.lexsort((order, owners))
    ranks = np.empty(owners.size, int)
    ranks[sorting] = np.arange(owners.size) - np.searchsorted(owners[sorting], owners[sorting])
    return ranks


def find_hubs(graph: Any, least: float = 0) -> np.ndarray:
    """Vertices with far more neighbours than most, and than `least`. They end as a dense block."""
    degrees = np.diff(graph.indptr)
    return degrees > max(FEWEST_HUB_NEIGHBOURS, HUB_FACTOR * np.median(degrees), least)


def _components(graph: Any, kept: np.ndarray) -> np.ndarray:
    """A label for each kept vertex's component among the kept ones, and -1 elsewhere."""
    labels, index = np.full(kept.size, -1), np.flatnonzero(kept)
    labels[index] = csgraph.connected_components(graph[index][:, index], directed=False)[1]
    return labels


def _greatest(values: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The vertex with the greatest value in each part."""
    order = np.lexsort((values, parts))
    return order[np.flatnonzero(np.diff(parts[order], append=-1))]


def _separators(graph: Any, parts: np.ndarray) -> np.ndarray:
    """In each connected part, vertices that cut off about half of it."""
    sizes, depth = np.bincount(parts), np.zeros(parts.size, int)
    for _ in range(3):  # each search starts from where the last one ended
        ends = _greatest(depth, parts)
        depth = csgraph.dijkstra(graph, indices=ends, unweighted=True, min_only=True).astype(int)

    def largest_beyond(levels: np.ndarray) -> np.ndarray:
        labels = _components(graph, depth > levels[parts]) + 1
        counts = np.where(labels > 0, np.bincount(labels)[labels], 0)
        return (labels > 0) & (labels == labels[_greatest(counts, parts)][parts])

    # Bisect for the first level beyond which no piece holds half of the part. Taking only
    # the vertices that touch the largest piece makes the cut of a tree a single vertex.
    low, high = np.zeros_like(sizes), depth[_greatest(depth, parts)]
    while np.any(low < high):
        middle = (low + high) // 2
        small = 2 * np.bincount(parts, largest_beyond(middle)) <= sizes
        low, high = np.where(small, low, middle + 1), np.where(small, middle, high)
    touching = graph @ largest_beyond(low) > 0
    cut = (depth == low[parts]) & (touching | (low == 0)[parts])
    heavy = largest_beyond(low - 1) & (depth == low[parts])
    return np.where((np.bincount(parts, cut & heavy) > 0)[parts], cut & heavy, heavy)


def dissect(graph: Any) -> tuple[np.ndarray, np.ndarray]:
    """The block of each vertex, and the parent of each block, which has a lower number, or -1.

    An edge joins a block only to its ancestors and descendants.
    """
    graph = sparse.csr_array(graph, dtype=float)
    hubs = find_hubs(graph)
    block = np.where(hubs, 0, -1)
    parents = [-1] if hubs.any() else []
    above = np.full(block.size, len(parents) - 1)
    while (index := np.flatnonzero(block < 0)).size:
        rest = graph[index][:, index]
        count, parts = csgraph.connected_components(rest, directed=False)
        cut = _separators(rest, parts)
        # A part that its cut would mostly use up is close to a clique.
        sizes = np.bincount(parts)
        whole = (sizes <= LARGEST_LEAF) | (2 * np.bincount(parts, cut) >= sizes - 1)
        cut |= whole[parts]
        block[index[cut]] = len(parents) + parts[cut]
        inherited = np.empty(count, int)
        inherited[parts] = above[index]
        above[index] = len(parents) + parts
        parents.extend(inherited)
    return block, np.array(parents)
