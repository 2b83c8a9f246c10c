"""Maros and Mészáros's convex QPs, each written as any other problem is, beside IPOPT.

`--data` names a folder with their `.mat` files, as qpsolvers/maros_meszaros_qpbenchmark has them.
"""

import numpy as np
import scipy.io
import scipy.sparse

from benchmarks import large
from benchmarks.problem import Problem
from benchmarks.tables import print_table

INFINITE = 1e19  # as the files write it


def problem(path):
    """½xᵀPx + qᵀx + r under l ≤ Ax ≤ u, from 0. A ends in the identity, for the bounds."""
    data = scipy.io.loadmat(path, squeeze_me=True)
    slope, *sides = (data[name].astype(float) for name in "qlu")
    low, high = (np.where(abs(side) < INFINITE, side, np.copysign(np.inf, side)) for side in sides)
    m, matrix = low.size - slope.size, scipy.sparse.csr_array(data["A"], dtype=float)
    is_eq = np.flatnonzero(low[:m] == high[:m])
    floors, caps = (np.flatnonzero((np.isfinite(a) & (low < high))[:m]) for a in (low, high))

    def model(ops, x):
        def times(sparse):
            entries = sparse.tocoo().astype(float)
            return ops.sum_by(entries.data * x[entries.col], entries.row, entries.shape[0])

        rows = times(matrix[:m])
        f = ops.sum(x * (times(data["P"]) / 2 + slope)) + float(data["r"])
        ineq = [low[floors] - rows[floors]] * bool(floors.size)
        ineq += [rows[caps] - high[caps]] * bool(caps.size)
        return f, ineq, [rows[is_eq] - low[is_eq]] * bool(is_eq.size)

    return Problem.of(model, np.clip(0, low[m:], high[m:]), low[m:], high[m:])


def run(request):
    rows = (
        (name, f"{problem(path).x0.size:,}", *row)
        for name, path in request.chosen_files(".mat").items()
        for row in large.beside_ipopt(request, problem, path)
    )
    print_table(("Problem", "Variables", *large.BESIDE_IPOPT), rows)
