"""Where the wide solver has got to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Iterate(NamedTuple):
    """The solver's workspace. The tables are shaped as in `linf.py`."""

    w: Array
    multipliers: Array
    slacks: Array  # of the interior-point steps
    held: Array  # the working set, or the one that those steps are heading for
    interior: Array  # the steps are interior-point ones, and not polishes
    off_centre: Array  # the next one is the first of those, and needs a start
    elastic: Array  # ζ is free. Otherwise it is 0, and an equality is one equation
    mu: Array
    shift: Array  # added to H, in units of the variables' scales
    likely_shift: Array  # the first to try, if one is needed
    nonconvex: Array
    sharp_rows: Array  # how to factorise. Each failure tries the other way
    steps: Array
    changes: Array  # that the last polish asked of the working set
    best: Array  # the least duality gap and violation that the interior-point steps have reached
    futile: Array  # full ones, since one of those last fell by much
    gap: Array  # for each inequality, with which the next interior-point steps should start
    outcome: Array


class Outcome:
    """How a QP ended."""

    UNFINISHED = 0
    FAILED = 1
    PARTIAL = 2  # on the way to ζ = 0, which is a good step too
    SOLVED = 3


def before_any(held: Array, dtype: jnp.dtype, size: int) -> Iterate:
    """The workspace of a solver that has only a guess at the working set."""
    none, no, zero = jnp.int32(0), jnp.asarray(False), jnp.zeros((), dtype)
    w, table = jnp.zeros(size, dtype), jnp.zeros(held.shape, dtype)
    outcome = none + Outcome.FAILED
    flags, sizes = (no, no, no), (zero, zero, zero)
    progress = (none, none, jnp.full(2, jnp.inf, dtype), none)
    return Iterate(w, table, table + 1, held, *flags, *sizes, no, ~no, *progress, zero, outcome)
