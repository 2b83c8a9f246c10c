"""The iteration table, the history and the callback, all from one record of each iterate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._arrays import largest
from jaxsqp._layout import Layout
from jaxsqp._method.optimality import residuals_at
from jaxsqp._method.state import Problem, State
from jaxsqp._result import History

Observer = Callable[[History], Any]  # gets one row, on the host, and returns true to stop

FIGURES = len(History._fields) - 1
HEADER = f"{'iter':>4} {'f':>15} " + " ".join(
    f"{name:>12}" for name in ("violation", "stationarity", "step", "alpha", "mu", "nu")
)


def record(problem: Problem, before: State, after: State, alpha: Array) -> Array:
    """A row of the history as one vector: the figures, and then x."""
    point, first = after.point, before.nfev == 0
    figures = (
        point.f,
        largest(problem.violations(point.c)),
        largest(residuals_at(problem, after).gradient),
        jnp.where(first, 0, largest(point.x - before.point.x)),
        jnp.where(first, 0, alpha),
        *after.memory.penalty,
    )
    return jnp.concatenate([jnp.stack(figures), point.x])


def as_history(records: Any, x: Layout) -> History:
    """Name the parts of one record, or of a stack of them."""
    return History(x.unflatten(records[..., FIGURES:]), *(records[..., i] for i in range(FIGURES)))


def _to_bytes(row: Array) -> Array:
    """A callback may run in a thread where float64 is off, and would get float32."""
    return lax.bitcast_convert_type(row, jnp.uint8)


def _from_bytes(raw: Any, dtype: Any) -> np.ndarray:
    return np.array(raw).view(dtype).ravel()


def print_row(due: Array, nit: Array, row: Array) -> None:
    """Print a line of the table as the solve runs."""
    dtype = row.dtype

    def show(due: Any, nit: Any, raw: Any) -> None:
        if np.asarray(due):
            f, *others = _from_bytes(raw, dtype)
            line = f"{int(nit):4d} {f:15.8e} " + " ".join(f"{value:12.2e}" for value in others)
            print(line if int(nit) else f"{HEADER}\n{line}", flush=True)

    jax.debug.callback(show, due, nit, _to_bytes(row[:FIGURES]))


def asks_to_stop(observer: Observer, due: Array, row: Array, x: Layout) -> Array:
    """Show the observer an iterate, if one is due."""
    dtype = row.dtype

    def ask(due: Any, raw: Any) -> np.bool_:
        return np.bool_(bool(due) and bool(observer(as_history(_from_bytes(raw, dtype), x))))

    # An `io_callback` is not allowed in a batched loop. The answer is used, so this one runs.
    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(ask, answer, due, _to_bytes(row), vmap_method="sequential")
