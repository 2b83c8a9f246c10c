"""What can end a solve in the middle of an iteration: the time limit, and Ctrl-C."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp._arrays import when
from jaxsqp._unofficial import read_live

# Unknowns, summed over the steps of a QP, whose factorisations dwarf a call to the host.
BETWEEN_READINGS = 2000
READING = jax.ShapeDtypeStruct((2,), np.int32)


def _now(count: Any) -> np.ndarray:
    """On the host: whole seconds and microseconds, since a program may have no float64."""
    seconds, rest = divmod(time.monotonic(), 1)
    return np.full((*count.shape, 2), (seconds, 1e6 * rest), np.int32)


class Alarm(NamedTuple):
    """Either part may be None, and then adds nothing to the program."""

    seconds: Any
    switch: Any  # which the host sets while the solve runs

    def first_clock(self) -> Array | None:
        return None if self.seconds is None else jnp.full(2, -1, jnp.int32)

    def listen(self, clock: Any, count: Array, due: Array | None = None) -> tuple[Any, Array]:
        """The clock, started if it was not, and whether to stop. It is read only if that is `due`.

        The changing `count` keeps XLA from taking one reading for a whole loop.
        """

        def read(_: tuple[Array, Array]) -> tuple[Array, Array]:
            now = jax.pure_callback(_now, READING, count, vmap_method="broadcast_all")
            began = jnp.where(clock < 0, now, clock)
            seconds, microseconds = (now - began).astype(self.seconds.dtype)
            return began, seconds + microseconds / 1e6 >= self.seconds

        rung = jnp.asarray(False)
        if self.seconds is not None:
            clock, rung = read((clock, rung)) if due is None else when(due, read, (clock, rung))
        return clock, rung if self.switch is None else rung | read_live(self.switch, count)

    def rings_in_qp(self, clock: Any, unknowns: int, steps: Array) -> Array:
        """Whether to stop after so many steps of a QP."""
        stride = 1 + BETWEEN_READINGS // unknowns
        return self.listen(clock, steps, (steps > 0) & (steps % stride == 0))[1]
