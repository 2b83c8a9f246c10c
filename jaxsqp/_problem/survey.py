"""A cheap look at a large problem: a few columns of J and of H, at one point.

Detecting a pattern that turns out to be dense would take n² memory, so this comes first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._problem.derivatives import Functions, NoSecondDerivatives, against, along
from jaxsqp._problem.flat import Data
from jaxsqp._problem.staging import Parameters, Staged

SAMPLES = 12
SPARSE_SHARE = 0.1
MOST_PER_COLUMN = 200


class Survey(NamedTuple):
    """Whether each matrix looks sparse, leaving aside a dense column or two."""

    sparse_rows: bool
    sparse_hessian: bool  # and it can be had
    forward: bool  # the constraints allow forward mode


def _stand_in(leaf: Any, rng: np.random.Generator) -> Any:
    """The leaf, or values of its type if it has none yet."""
    if not isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct):
        return leaf
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return rng.uniform(0.5, 1.5, leaf.shape).astype(leaf.dtype)
    return jnp.ones(leaf.shape, leaf.dtype)


def _is_sparse(samples: np.ndarray) -> bool:
    counts = np.sort(np.sum(np.isfinite(samples) & (samples != 0), axis=1))
    return bool(counts[:-1].mean() <= min(SPARSE_SHARE * samples.shape[1], MOST_PER_COLUMN))


def survey(staged: Staged, x0: Any, data: Data, hessian: bool) -> Survey:
    """Sample the matrices near the flat `x0()`. The Hessian is left alone unless wanted."""
    rng, n, m = np.random.default_rng(0), staged.x.size, staged.n_rows

    def units(size: int) -> np.ndarray:
        return (rng.integers(size, size=(SAMPLES, 1)) == np.arange(size)).astype(staged.dtype)

    def sample(product: Any, *arguments: Any) -> bool:
        def run(parameters: Parameters, *arguments: Any) -> Array:
            return product(Functions(staged, parameters), *arguments)

        return _is_sparse(np.asarray(jax.jit(run)(parameters, x, *arguments)))

    with jax.core.eval_context():
        parameters = jax.tree.map(lambda leaf: _stand_in(leaf, rng), data.parameters)
        # A start is often symmetric, and its zeros hide entries.
        x = np.asarray(_stand_in(x0(), rng))
        x = x + 1e-2 * rng.uniform(-1, 1, n) * np.where(x == 0, 1, np.minimum(np.abs(x), 1))
        for side, clip in ((data.lower, np.maximum), (data.upper, np.minimum)):
            x = clip(x, side) if isinstance(side, np.ndarray) else x
        x, forward, of_rows, of_hessian = x.astype(staged.dtype), True, True, False
        try:
            of_rows = sample(lambda g, x, d: along(g.rows, x, d), units(n)) if m else True
        except (TypeError, NotImplementedError):
            forward, of_rows = False, sample(lambda g, x, w: against(g.rows, x, w), units(m))
        try:
            weights = rng.uniform(0.5, 1.5, 1 + m).astype(staged.dtype)
            of_hessian = hessian and sample(Functions.bend, weights, units(n))
        except NoSecondDerivatives:
            of_hessian = False
    return Survey(of_rows, of_hessian, forward)
