"""The one `lax.while_loop`, from a flat problem to its flat answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp import _watch
from jaxsqp._arrays import all_finite, largest, position
from jaxsqp._layout import Layout, flatten
from jaxsqp._method.loop import blank_memory, initialise, iterate
from jaxsqp._method.optimality import residuals_at
from jaxsqp._method.state import Memory, Problem, State
from jaxsqp._options import Options
from jaxsqp._status import RUNNING, Status

import jax


class Solution(NamedTuple):
    """The part of an answer that has derivatives."""

    x: Array
    f: Array
    multipliers: Array
    lower: Array  # the multipliers of the bounds
    upper: Array


class Answer(NamedTuple):
    """A `Result` in flat arrays."""

    solution: Solution
    status: Array
    violation: Array
    stationarity: Array
    counts: Array  # nit, nfev and njev
    worst_row: Array
    memory: Array
    records: Array | None


def _unpack_memory(problem: Problem, packed: Array, x0: Array) -> Memory:
    blank = blank_memory(problem, x0)
    parts = Layout.of(blank).unflatten(packed)
    return jax.tree.map(lambda part, like: part.astype(like.dtype), parts, blank)


def run(
    problem: Problem,
    x0: Array,
    warm: tuple[Array, Array] | None,
    options: Options,
    observer: _watch.Observer | None,
    layout: Layout,
) -> Answer:
    """Solve from `x0`. `warm` is whether an earlier solve succeeded, and its memory."""

    def advance(carry: tuple[State, Array | None]) -> tuple[State, Array | None]:
        before, records = carry
        state, alpha = iterate(problem, before, options)
        if not (options.verbose or options.history or observer):
            return state, records
        row = _watch.record(problem, before, state, alpha)
        # Under vmap, a lane that has finished still passes through here.
        due = (before.status == RUNNING) & ((state.nit > before.nit) | (before.nfev == 0))
        if options.verbose:
            _watch.print_row(due, state.nit, row)
        if records is not None:
            kept = jnp.where(due, row, records[state.nit])
            records = lax.dynamic_update_index_in_dim(records, kept, state.nit, 0)
        if observer:
            stop = _watch.asks_to_stop(observer, due & (state.nit > 0), row, layout)
            stop = stop & (state.status == RUNNING)
            state = state._replace(status=jnp.where(stop, int(Status.STOPPED), state.status))
        return state, records

    inherited = None
    if warm is not None:
        inherited = (warm[0] & all_finite(warm[1]), _unpack_memory(problem, warm[1], x0))
    shape = (options.max_iter + 1, _watch.FIGURES + x0.size)
    records = jnp.full(shape, jnp.nan, x0.dtype) if options.history else None
    first = (initialise(problem, x0, inherited), records)
    state, records = lax.while_loop(lambda carry: carry[0].status == RUNNING, advance, first)

    point, residuals = state.point, residuals_at(problem, state)
    violations = jnp.pad(problem.violations(point.c), (0, 1))
    on_bounds = residuals.bound_multipliers
    lower, upper = jnp.maximum(-on_bounds, 0), jnp.maximum(on_bounds, 0)
    return Answer(
        solution=Solution(point.x, point.f, residuals.multipliers, lower, upper),
        status=state.status,
        violation=largest(violations),
        stationarity=largest(residuals.gradient),
        counts=jnp.stack([state.nit, state.nfev, state.njev]),
        worst_row=position(violations),
        memory=flatten(state.memory, x0.dtype),
        records=records,
    )
