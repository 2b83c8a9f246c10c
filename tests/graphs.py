"""Sparse rows of several shapes, for the tests of the linear algebra."""

import numpy as np
from scipy import sparse, spatial

NO_ROWS = np.zeros(0, int)


def differences(n):
    return sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)


def grid(n):
    side = round(n**0.5)
    across, same = differences(side), sparse.eye_array(side)
    return sparse.vstack([sparse.kron(across, same), sparse.kron(same, across)])


def neighbours(n):
    """Random points, each joined to its three nearest."""
    points = np.random.default_rng(0).uniform(size=(n, 2))
    ends = spatial.KDTree(points).query(points, 4)[1]
    return sparse.coo_array((np.ones(4 * n), (np.repeat(np.arange(n), 4), ends.ravel())))


def free_final_time(n):
    return sparse.hstack([differences(n - 1), np.ones((n - 2, 1))])


def islands(n):
    return sparse.block_diag([differences(4)] * (n // 4))


GRAPHS = [differences, grid, neighbours, free_final_time, islands]


def shuffled(graph, n, rng):
    """Its rows with random entries, and its variables in a random order."""
    rows = sparse.csr_array(sparse.csc_array(graph(n))[:, rng.permutation(n)])
    rows.eliminate_zeros()
    rows.sort_indices()
    rows.data = rng.uniform(0.5, 1.5, rows.nnz)
    return rows
