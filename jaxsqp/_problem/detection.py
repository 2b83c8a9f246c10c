"""From a problem that looks sparse to its patterns, or to the news that it is not."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxsqp._problem import sparsity
from jaxsqp._problem.jaxprs import digest
from jaxsqp._problem.staging import Parameters, Staged
from jaxsqp._problem.survey import MOST_PER_COLUMN

CANNOT_FOLLOW = (NotImplementedError, ValueError, TypeError, IndexError)


def rows_mask(staged: Staged, parameters: Parameters, forward: bool, insist: bool) -> Any:
    """J's pattern, or None if it cannot be had."""
    try:
        return sparsity.jacobian_mask(staged, parameters, forward)
    except CANNOT_FOLLOW as error:
        if not insist:
            return None
        cause = str(error).strip().splitlines()[0]
        raise ValueError(
            f'Sparsity detection failed on the constraints: {cause} Pass structure="dense".'
        ) from error


def hessian_mask(staged: Staged, parameters: Parameters, insist: bool) -> Any:
    """H's pattern, or None if it cannot be had or is not worth having."""
    try:
        mask = sparsity.hessian_mask(staged, parameters)
    except CANNOT_FOLLOW:
        return None
    return mask if insist or mask.nnz <= MOST_PER_COLUMN * staged.x.size else None


def storage_for(
    staged: Staged, rows: Any, hessian: Any, forward: bool, for_cpu: bool
) -> sparsity.SparseDerivatives | None:
    """The storage for these patterns, unless it is no better than a dense one."""
    n, m = staged.x.size, staged.n_rows
    rows, dense = (
        (sparse.csr_array((m, n)), np.arange(m))
        if rows is None
        else sparsity.split_dense_rows(rows)
    )
    if len(dense) > sparsity.MOST_DENSE_ROWS or (hessian is None and len(dense) == m):
        return None
    if rows.nnz > MOST_PER_COLUMN * (n + m):
        return None
    # Other indices or masks often give the same pattern, and then the same program.
    masks = [mask.tocoo().coords for mask in (rows, hessian) if mask is not None]
    return staged.cache.get(
        ("pattern", for_cpu, digest(dense), *map(digest, masks)),
        lambda: sparsity.SparseDerivatives.of(rows, dense, hessian, forward, for_cpu),
    )
