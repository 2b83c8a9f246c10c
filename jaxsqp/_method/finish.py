"""What a solve gives back, once step 8 has ended it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest
from jaxsqp._method.requests import Need, Request
from jaxsqp._method.start import Carryover
from jaxsqp._method.state import Counts, Outcome, Setup, State
from jaxsqp._status import Fault, Status


class Answer(NamedTuple):
    """A `Result` in flat arrays."""

    outcome: Outcome
    status: Array
    counts: Counts
    culprit: Array
    carryover: Any
    records: Any = None  # of the history, which the loop keeps


def ask_gradient(state: State) -> Request:
    """The last request of a sparse solve."""
    weights = jnp.pad(state.best.multipliers, (1, 0), constant_values=1)
    wanted = state.status == Status.SUCCESS
    return Request(Need.GRADIENT, wanted, state.best.x, weights, state.scales.variables)


def _is_stationary(setup: Setup, state: State, pull: Array) -> Array:
    best, terms = state.best, state.point.row_terms(state.best.multipliers)
    slope = jnp.maximum(largest(best.gradient), largest(state.scales.curvature))
    allowed = setup.tolerances.tol * slope + 1e3 * epsilon(pull) * (largest(terms) + slope)
    free = jnp.where(best.bound_multipliers == 0, pull, 0)
    wrong_way = jnp.where(pull * best.bound_multipliers > 0, pull, 0)
    return largest(free + wrong_way) <= 2 * best.stationarity + allowed


def finish(setup: Setup, state: State, pull: Array | None) -> Answer:
    """The answer. If `pull` replies to that request, it must bear out a success."""
    status = state.status
    culprit = jnp.where(status == Status.INFEASIBLE, state.best.worst_row, state.last.fault)
    if pull is not None:
        misled = (status == Status.SUCCESS) & ~_is_stationary(setup, state, pull)
        status = jnp.where(misled, jnp.int32(Status.STALLED), status)
        culprit = jnp.where(misled, Fault.PATTERN, culprit)
    return Answer(state.best, status, state.counts, culprit, Carryover.of(state))
