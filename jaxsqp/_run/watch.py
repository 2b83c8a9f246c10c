"""The iteration table, the history and the callback, all from one record of each iterate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp._arrays import entry, when, with_entry
from jaxsqp._method.requests import Request
from jaxsqp._problem.layout import Layout
from jaxsqp._result import History

Observer = Callable[[History], Any]  # gets one row, on the host, and returns true to stop

FIGURES = len(History._fields) - 1
UNEVALUATED = [0 if name in ("step", "alpha") else np.nan for name in History._fields[1:]]
HEADER = f"{'iter':>4} {'f':>15} " + " ".join(f"{name:>12}" for name in History._fields[2:])


def as_history(records: Any, x: Layout) -> History:
    """Name the parts of one record, or of a stack of them."""
    return History(x.unflatten(records[..., FIGURES:]), *(records[..., i] for i in range(FIGURES)))


class Watcher(NamedTuple):
    """What is done with each iterate that the core reports."""

    x: Layout
    title: str | None  # of the table, if one is printed
    rows: int  # of the history, if one is kept
    observer: Observer | None

    def blank_records(self, x0: Any) -> Any:
        """In the same kind of array as x0. A solve that fails at its start still has that row."""
        library = x0.__array_namespace__()
        first = library.concatenate([library.array(UNEVALUATED, x0.dtype), x0])
        blank = library.where(library.arange(self.rows)[:, None], np.nan, first)
        return blank if self.rows else None

    def in_program(self, report: Request, records: Any) -> tuple[Array, Any]:
        """The reply of the `while_loop`, and its records."""
        due, (nit, *figures), stop = report.wanted, report.figures, jnp.asarray(False)
        row = jnp.concatenate([jnp.stack(figures), report.x])
        if self.rows:
            records = with_entry(records, nit, jnp.where(due, row, entry(records, nit)))
        if self.title or self.observer:
            shown = row if self.observer else row[:FIGURES]
            stop = when(due, lambda _: self._tell_host(due, nit, shown), stop)
        return stop, records

    def on_host(self, report: Request, records: Any) -> np.bool_:
        """The reply of the Python loop, whose records are changed in place."""
        if not ((self.rows or self.title or self.observer) and report.wanted):
            return np.False_
        x, (nit, *figures) = jax.device_get((report.x, report.figures))
        row = np.append(figures, x[: self.x.size])
        if self.rows:
            records[nit] = row
        return np.bool_(self._show(int(nit), row))

    def _show(self, nit: int, row: np.ndarray) -> bool:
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
                stop[lane] = self._show(int(nit[lane]), rows[lane])
            return stop

        # A callback may run in a thread where float64 is off, so the row travels as bytes. An
        # `io_callback` is not allowed in a batched loop. The answer is used, so this one runs.
        raw, answer = lax.bitcast_convert_type(row, jnp.uint8), jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(show_all, answer, due, nit, raw, vmap_method="broadcast_all")
