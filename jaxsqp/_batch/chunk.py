"""Solve the first `count` problems of a chunk on one device.

A chunk has a fixed capacity and a variable count, so a new batch size need not compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import select
from jaxsqp._kernels import in_kernels
from jaxsqp._kernels.empty import without_empty_slices
from jaxsqp._method.finish import Answer
from jaxsqp._run.jax_loop import Carry, Loop, is_unfinished
from jaxsqp._run.solver import Solver, Task
from jaxsqp._status import Status

TaskAt = Callable[[Array], Task]
Solved = tuple[Answer, list[Array]]  # and the arrays of `aux`


def _room(shapes: Any, capacity: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), shapes)


def in_turn(solver: Solver, task_at: TaskAt, count: Array, capacity: int) -> Solved:
    """One problem after another, each taking only the branches and passes it needs."""

    @jax.jit
    def run(task: Task) -> Solved:
        answer = Loop(solver).run(task)
        return answer, solver.aux(task.data, answer.outcome.x)

    def solve_next(index: Array, answers: Solved) -> Solved:
        def store(stack: Array, leaf: Array) -> Array:
            return lax.dynamic_update_index_in_dim(stack, leaf, index, 0)

        return jax.tree.map(store, answers, run(task_at(index)))

    def solve_all() -> Solved:
        zero = jnp.zeros_like(count)
        room = _room(run.eval_shape(task_at(zero)), capacity)
        return lax.fori_loop(zero, count, solve_next, room)

    return in_kernels(solve_all, size=solver.batch_kernel)


class _Lanes(NamedTuple):
    carries: Carry
    owners: Array  # the problem in each lane
    answers: Answer


def refilling(solver: Solver, task_at: TaskAt, count: Array, capacity: int, width: int) -> Solved:
    """Many problems in step. A lane that finishes takes the next problem at once."""
    loop = Loop(solver)

    def task_of(owner: Array) -> Task:
        return task_at(jnp.clip(count - 1, 0, owner))

    def start(owner: Array) -> Carry:
        state, records = loop.start(task_of(owner))
        status = jnp.where(owner < count, state.status, int(Status.STOPPED))
        return state._replace(status=status), records

    def advance(owner: Array, carry: Carry) -> tuple[Carry, Answer, Array]:
        task = task_of(owner)
        carry = select(is_unfinished(carry), loop.advance(task, carry), carry)
        return carry, loop.finish(task, carry), (owner < count) & ~is_unfinished(carry)

    def step(lanes: _Lanes) -> _Lanes:
        carries, found, done = jax.vmap(advance)(lanes.owners, lanes.carries)
        places = jnp.where(done, lanes.owners, capacity)
        answers = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), lanes.answers, found)
        following = jnp.max(lanes.owners) + jnp.cumsum(done, dtype=count.dtype)
        owners = jnp.where(done, following, lanes.owners)
        return _Lanes(jax.vmap(select)(done, jax.vmap(start)(owners), carries), owners, answers)

    def aux(owner: Array) -> list[Array]:
        x = answers.outcome.x[jnp.clip(count - 1, 0, owner)]
        return solver.aux(task_of(owner).data, x)

    def solve_all() -> Answer:
        owners = jnp.arange(width, dtype=count.dtype)
        answer = jax.eval_shape(lambda: loop.finish(task_at(owners[0]), start(owners[0])))
        first = _Lanes(jax.vmap(start)(owners), owners, _room(answer, capacity))
        return lax.while_loop(lambda lanes: jnp.any(lanes.owners < count), step, first).answers

    answers = without_empty_slices(solve_all)
    return answers, lax.map(aux, jnp.arange(capacity, dtype=count.dtype), batch_size=width)
