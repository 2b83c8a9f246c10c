"""Solve the first `count` problems of a chunk on one device.

A chunk has a fixed capacity and a variable count, so a new batch size compiles nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import select
from jaxsqp._kernels import in_kernels
from jaxsqp._run import BATCH_KERNEL, Answer, Carry, Solver, Task

TaskAt = Callable[[Array], Task]


def _room(answer: Any, capacity: int) -> Answer:
    return jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), answer)


def in_turn(solver: Solver, task_at: TaskAt, count: Array, capacity: int) -> Answer:
    """One problem after another, each taking only the branches and passes it needs."""
    run = jax.jit(solver.run)

    def solve_next(index: Array, answers: Answer) -> Answer:
        def store(stack: Array, leaf: Array) -> Array:
            return lax.dynamic_update_index_in_dim(stack, leaf, index, 0)

        return jax.tree.map(store, answers, run(task_at(index)))

    def solve_all() -> Answer:
        zero = jnp.zeros_like(count)
        return lax.fori_loop(
            zero, count, solve_next, _room(run.eval_shape(task_at(zero)), capacity)
        )

    return in_kernels(solve_all, size=BATCH_KERNEL)


class _Lanes(NamedTuple):
    carries: Carry
    owners: Array  # the problem in each lane
    answers: Answer


def refilling(solver: Solver, task_at: TaskAt, count: Array, capacity: int, width: int) -> Answer:
    """Many problems in step. A lane that finishes takes the next problem at once."""

    def start(owner: Array) -> Carry:
        return solver.start(task_at(jnp.minimum(owner, count - 1)))

    def advance(owner: Array, carry: Carry) -> tuple[Carry, Answer, Array]:
        task, busy = task_at(jnp.minimum(owner, count - 1)), owner < count
        carry = solver.stop(carry, ~busy)
        carry = select(solver.unfinished(carry), solver.advance(task, carry), carry)
        return carry, solver.finish(task, carry), busy & ~solver.unfinished(carry)

    def step(lanes: _Lanes) -> _Lanes:
        carries, found, done = jax.vmap(advance)(lanes.owners, lanes.carries)
        places = jnp.where(done, lanes.owners, capacity)
        answers = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), lanes.answers, found)
        following = jnp.max(lanes.owners) + jnp.cumsum(done, dtype=count.dtype)
        owners = jnp.where(done, following, lanes.owners)
        return _Lanes(jax.vmap(select)(done, jax.vmap(start)(owners), carries), owners, answers)

    owners = jnp.arange(width, dtype=count.dtype)
    answer = jax.eval_shape(lambda: solver.finish(task_at(owners[0]), start(owners[0])))
    first = _Lanes(jax.vmap(start)(owners), owners, _room(answer, capacity))
    return lax.while_loop(lambda lanes: jnp.any(lanes.owners < count), step, first).answers
