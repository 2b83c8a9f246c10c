"""The iteration table, the history and the callback, all from one record of each iterate."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._arrays import when
from jaxsqp._method.state import State
from jaxsqp._method.stopping import Verdict
from jaxsqp._problem.layout import Layout
from jaxsqp._result import History
from jaxsqp._status import RUNNING

Observer = Callable[[History], Any]  # gets one row, on the host, and returns true to stop

FIGURES = len(History._fields) - 1
UNEVALUATED = [0 if name in ("step", "alpha") else np.nan for name in History._fields[1:]]
HEADER = f"{'iter':>4} {'f':>15} " + " ".join(
    f"{name:>12}" for name in ("violation", "stationarity", "step", "alpha", "mu", "nu")
)


def as_history(records: Any, x: Layout) -> History:
    """Name the parts of one record, or of a stack of them."""
    return History(x.unflatten(records[..., FIGURES:]), *(records[..., i] for i in range(FIGURES)))


@dataclasses.dataclass(frozen=True)
class Watcher:
    """What is done with each iterate. Its log is the next iteration to show, and any history."""

    x: Layout
    title: str | None  # of the table, if one is printed
    rows: int  # of the history, if one is kept
    observer: Observer | None

    def blank_log(self, x0: Array) -> Any:
        if not (self.title or self.rows or self.observer):
            return None
        # A solve that fails at its start still has that row.
        first = jnp.concatenate([jnp.array(UNEVALUATED, x0.dtype), x0])
        return jnp.int32(0), jnp.where(jnp.arange(self.rows)[:, None] == 0, first, jnp.nan)

    def __call__(self, state: State, verdict: Verdict, due: Array) -> tuple[Array, Any]:
        stop = jnp.asarray(False)
        if state.log is None:
            return stop, None
        (unseen, records), nit, point = state.log, state.counts.nit, verdict.outcome
        figures = (
            point.f,
            point.violation,
            point.stationarity,
            state.last.length,
            state.last.alpha,
        )
        row = jnp.concatenate([jnp.stack([*figures, state.merit.mu, state.merit.nu]), point.x])
        due = due & (nit >= unseen) & (state.status == RUNNING)
        if self.rows:
            kept = jnp.where(due, row, records[nit])
            records = lax.dynamic_update_index_in_dim(records, kept, nit, 0)
        if self.title or self.observer:
            shown = row if self.observer else row[:FIGURES]
            stop = when(due, lambda _: self._tell_host(due, nit, shown), stop)
        return stop, (jnp.where(due, nit + 1, unseen), records)

    def show(self, nit: int, row: np.ndarray) -> bool:
        """Print a record and hand it to the observer, on the host. True asks to stop."""
        if self.title:
            others = " ".join(f"{value:12.2e}" for value in row[1:FIGURES])
            line = f"{nit:4d} {row[0]:15.8e} {others}"
            print(line if nit else f"{self.title}\n{HEADER}\n{line}", flush=True)
        return bool(nit and self.observer and self.observer(as_history(row, self.x)))

    def _tell_host(self, due: Array, nit: Array, row: Array) -> Array:
        """One call, however many problems advance together."""
        dtype = row.dtype

        def show_all(due: Any, nit: Any, raw: Any) -> np.ndarray:
            due, nit, rows = np.asarray(due), np.asarray(nit), np.array(raw).view(dtype)[..., 0]
            stop = np.zeros(due.shape, bool)
            for lane in map(tuple, np.argwhere(due)):
                stop[lane] = self.show(int(nit[lane]), rows[lane])
            return stop

        # A callback may run in a thread where float64 is off, so the row travels as bytes. An
        # `io_callback` is not allowed in a batched loop. The answer is used, so this one runs.
        raw, answer = lax.bitcast_convert_type(row, jnp.uint8), jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(show_all, answer, due, nit, raw, vmap_method="broadcast_all")
