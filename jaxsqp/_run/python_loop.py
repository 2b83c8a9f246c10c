"""The loop that Python runs. The core is compiled apart, so a new function compiles only itself.

A small problem is padded with variables that are fixed at 0 and rows that are absent, so that
nearby sizes share a core.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp._contexts import solver_numerics
from jaxsqp._kernels.empty import without_empty_slices
from jaxsqp._linalg.matrices import Dense
from jaxsqp._method.finish import Answer
from jaxsqp._method.requests import (
    AskDerivatives,
    AskHessian,
    AskValues,
    Derivatives,
    Hessian,
    Report,
    Stop,
    Values,
)
from jaxsqp._method.start import Carryover, WarmStart
from jaxsqp._problem.flat import Data, if_wanted
from jaxsqp._problem.layout import flatten
from jaxsqp._run.core import core_for
from jaxsqp._run.interrupts import interruptible
from jaxsqp._run.planning import SMALL
from jaxsqp._run.solver import Solver, Task
from jaxsqp._status import RUNNING

WIDTHS = (8, 16, 32, 64, SMALL)  # of the cores that are shared
HEIGHTS = (16, 64, 256, 1024)


def _room(solver: Solver) -> tuple[int, int]:
    """The variables and rows of the core."""
    n, m = solver.staged.x.size, solver.staged.n_rows
    if not solver.is_small or m > HEIGHTS[-1]:
        return n, m
    return min(width for width in WIDTHS if width >= n), min(
        height for height in HEIGHTS if height >= m
    )


def _corner(array: Any) -> tuple[slice, ...]:
    return tuple(map(slice, array.shape))


def _placed(part: Any, whole: Any) -> np.ndarray:
    whole = np.array(whole)
    whole[_corner(part)] = part
    return whole


def _replies(solver: Solver) -> Any:
    """The user's functions, compiled to reply to a padded core."""
    n, m, (width, height) = solver.staged.x.size, solver.staged.n_rows, _room(solver)

    @functools.partial(jax.jit, inline=True)
    def evaluate(data: Data, request: Any) -> Any:
        if isinstance(request, AskHessian):
            request = request._replace(weights=request.weights[: 1 + m])
        columns, rows = (0, width - n), (0, height - m)
        match reply := solver.problem(data).evaluate(request._replace(x=request.x[:n])):
            case Values(f, c):
                return Values(f, jnp.pad(c, rows))
            case Derivatives(gradient, Dense(array), off_pattern):
                return Derivatives(
                    jnp.pad(gradient, columns), Dense(jnp.pad(array, (rows, columns))), off_pattern
                )
            case Hessian(Dense(array)):
                return Hessian(Dense(jnp.pad(array, columns)))
        return reply

    reply = functools.partial(without_empty_slices, functools.partial(if_wanted, evaluate))
    return jax.jit(solver_numerics()(reply))


@jax.disable_jit(False)
def run(
    solver: Solver, task: Task, amend: Callable[[Any, Any], Any] = lambda _, reply: reply
) -> Answer:
    """The answer, in NumPy arrays. `amend(request, reply)` may add what JAX cannot work out."""
    staged, watcher, (width, height) = solver.staged, solver.watcher, _room(solver)
    core = core_for(solver.plan.storage, solver.tuning.kernels, standalone=True)
    replies, types = staged.cache.get(
        ("replies", solver.plan), lambda: (_replies(solver), solver.answer_types(task))
    )
    x0, zeros, rows = (
        flatten(task.x0, staged.dtype, np),
        *(np.zeros(size, staged.dtype) for size in (width, height)),
    )
    padded_x0, lower, upper = (_placed(vector, zeros) for vector in (x0, *task.data[1:]))
    data, records = jax.device_put(task.data), watcher.blank_records(x0)

    def respond(request: Any) -> Any:
        if isinstance(request, Report):
            return watcher.on_host(request, records)
        return amend(request, replies(data, request))

    with interruptible(task) as task:
        setup = dataclasses.replace(solver.setup(task, solver.is_small), lower=lower, upper=upper)
        setup, blank = jax.device_put(setup), respond(AskDerivatives(np.False_, zeros, zeros))
        state, request = core.start(setup, padded_x0, rows, blank.jacobian)
        if task.warm is not None:
            status, multipliers, kept = solver.unpacked(task, np)
            kept = kept and jax.tree.map(_placed, kept, Carryover.of(jax.device_get(state)))
            state = core.resume(setup, state, WarmStart(status, _placed(multipliers, rows), kept))
        if task.tolerances.alarm.seconds is not None:
            _compile_ahead(
                functools.partial(core.step.lower, setup),
                functools.partial(replies.lower, data),
                state,
                request,
            )

        while not isinstance(request, AskValues) or state.status.item() == RUNNING:
            state, request = core.step(setup, state, respond(request))

    pull = respond(core.ask_gradient(state)) if solver.plan.is_sparse else None
    padded = jax.device_get(core.finish(setup, state, pull))
    answer = jax.tree.map(lambda array, kind: array[_corner(kind)], padded, types)
    return answer._replace(carryover=flatten(answer.carryover, staged.dtype, np), records=records)


def _compile_ahead(lower_step: Any, lower_reply: Any, state: Any, request: Any) -> None:
    """Compile a whole pass, which would otherwise count against the time limit."""
    while not isinstance(request, Report):
        state, request = (
            lower_step(state, lower_reply(request).compile().out_info).compile().out_info
        )
    lower_step(state, Stop(np.False_)).compile()
