"""Group the fronts of a factorisation into a few loops, each over batches of one shape.

A loop compiles once however long it is, but pads its fronts to the largest. So the loops are
chosen by a rough model of the time that a factorisation takes, in multiplications.
"""

import itertools

import numpy as np

STEP = 1e5  # the overhead of a step
STAGE = 0.08  # the share of the time that one loop fewer is worth
MOST_AT_ONCE = 2**16  # numbers in a step, so that it stays in a core's cache


def _work(pivots: np.ndarray, border: np.ndarray) -> np.ndarray:
    """Moving a number costs about as much as ten multiplications."""
    return (pivots + 10.0) * (pivots + border) ** 2


def _alike(fronts: np.ndarray, pivots: np.ndarray, borders: np.ndarray) -> list[np.ndarray]:
    """The fronts of one height, split where padding them would cost too much."""
    fronts = fronts[np.argsort(_work(pivots[fronts], borders[fronts]), kind="stable")]

    def costs(ordered: np.ndarray) -> np.ndarray:
        shapes = (np.maximum.accumulate(sizes[ordered]) for sizes in (pivots, borders))
        return np.arange(1, ordered.size + 1) * _work(*shapes)

    heads, tails = costs(fronts), costs(fronts[::-1])[::-1]
    split = heads[:-1] + tails[1:]
    if not split.size or heads[-1] - split.min() < max(STEP, heads[-1] / 2):
        return [fronts]
    halves = np.split(fronts, [split.argmin() + 1])
    return [batch for half in halves for batch in _alike(half, pivots, borders)]


def _loop(shapes: np.ndarray) -> tuple[float, int]:
    """The time of one loop over these batches, and its best number of lanes."""
    counts, (_, pivots, border) = shapes[:, :1], shapes.max(axis=0)
    most = min(counts.max(), max(MOST_AT_ONCE // (pivots + border) ** 2, 1))
    lanes = np.unique(np.ceil(np.geomspace(1, most, 24)).astype(int))
    times = np.sum(-(-counts // lanes), axis=0) * (STEP + lanes * _work(pivots, border))
    return times.min(), lanes[times.argmin()]


def group_into_stages(
    height: np.ndarray, pivots: np.ndarray, borders: np.ndarray
) -> list[np.ndarray]:
    """For each loop, a table of the fronts in each step and lane, padded with -1."""
    levels = np.split(np.argsort(height, kind="stable"), np.cumsum(np.bincount(height))[:-1])
    batches = [batch for level in levels for batch in _alike(level, pivots, borders)]
    shapes = np.array([(b.size, pivots[b].max(), borders[b].max()) for b in batches])
    price = STAGE * sum(_loop(shape[None])[0] for shape in shapes) + STEP

    # The best way to cover the first batches, for each count of them.
    best: list[tuple[float, list[int]]] = [(0, [0])]
    for end in range(1, len(batches) + 1):
        ways = [(time + price + _loop(shapes[cuts[-1] : end])[0], cuts) for time, cuts in best]
        time, cuts = min(ways)
        best.append((time, [*cuts, end]))

    tables, cuts = [], best[-1][1]
    for start, end in itertools.pairwise(cuts):
        lanes = _loop(shapes[start:end])[1]
        padded = [np.pad(b, (0, -b.size % lanes), constant_values=-1) for b in batches[start:end]]
        tables.append(np.concatenate(padded).reshape(-1, lanes))
    return tables
