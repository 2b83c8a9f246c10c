"""The one `lax.while_loop`, from a flat problem to its flat answer."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxsqp import _watch
from jaxsqp._arrays import all_finite, largest, position
from jaxsqp._kernels import in_kernels
from jaxsqp._layout import Layout, flatten
from jaxsqp._method.loop import blank_memory, initialise, iterate
from jaxsqp._method.optimality import residuals_at
from jaxsqp._method.state import State
from jaxsqp._options import Options
from jaxsqp._problem import Data, flat_problem, lean_tracing, solver_numerics
from jaxsqp._staging import Staged
from jaxsqp._status import RUNNING, Status

# The operations in a CPU kernel. Small kernels compile side by side, which shortens the
# wait for one answer. A batch is worth a longer wait for a single kernel, which runs faster.
SINGLE_KERNEL = 300
BATCH_KERNEL = 20_000

Warm = tuple[Array, Array] | None  # whether an earlier solve succeeded, and its memory


class Task(NamedTuple):
    """The arrays of one problem."""

    x0: Array
    data: Data
    warm: Warm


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
    gradient: Array
    memory: Array
    records: Array | None


class Carry(NamedTuple):
    """The method's state, and the history if one is kept."""

    state: State
    records: Array | None


@dataclasses.dataclass(frozen=True)
class Solver:
    """Everything static about a solve. Its methods are pure functions of arrays."""

    staged: Staged
    options: Options
    observer: _watch.Observer | None

    @lean_tracing()
    def start(self, task: Task) -> Carry:
        problem, x0 = flat_problem(self.staged, task.data), task.x0
        inherited = None
        if task.warm is not None:
            succeeded, packed = task.warm[0], task.warm[1].astype(x0.dtype)
            blank = blank_memory(problem, x0)
            parts = Layout.of(blank).unflatten(packed)
            memory = jax.tree.map(lambda part, like: part.astype(like.dtype), parts, blank)
            inherited = (succeeded & all_finite(packed), memory)
        shape = (self.options.max_iter + 1, _watch.FIGURES + x0.size)
        records = jnp.full(shape, jnp.nan, x0.dtype) if self.options.history else None
        return Carry(initialise(problem, x0, inherited, self.options), records)

    def unfinished(self, carry: Carry) -> Array:
        # The status already covers the limit, but XLA spends a second or so looking for the
        # trip count of loops whose conditions read a single value.
        return (carry.state.status == RUNNING) & (carry.state.nit <= self.options.max_iter)

    def stop(self, carry: Carry, wanted: Array) -> Carry:
        """End the solve if that is wanted, unless it has ended already."""
        status = carry.state.status
        status = jnp.where(wanted & (status == RUNNING), int(Status.STOPPED), status)
        return carry._replace(state=carry.state._replace(status=status))

    @lean_tracing()
    def advance(self, task: Task, carry: Carry) -> Carry:
        options = self.options
        problem = flat_problem(self.staged, task.data)
        before, records = carry
        state, alpha = iterate(problem, before, options, task.warm is not None)
        if not (options.verbose or options.history or self.observer):
            return Carry(state, records)
        row = _watch.record(problem, before, state, alpha)
        # In a vectorised batch, a lane that has finished still passes through here.
        due = (before.status == RUNNING) & ((state.nit > before.nit) | (before.nfev == 0))
        if options.verbose:
            _watch.print_row(due, state.nit, row)
        if records is not None:
            kept = jnp.where(due, row, records[state.nit])
            records = lax.dynamic_update_index_in_dim(records, kept, state.nit, 0)
        if self.observer:
            stop = _watch.asks_to_stop(self.observer, due & (state.nit > 0), row, self.staged.x)
            return self.stop(Carry(state, records), stop)
        return Carry(state, records)

    @lean_tracing()
    def finish(self, task: Task, carry: Carry) -> Answer:
        problem, state = flat_problem(self.staged, task.data), carry.state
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
            gradient=point.gradient,
            memory=flatten(state.memory, point.x.dtype),
            records=carry.records,
        )

    def run(self, task: Task) -> Answer:
        """The whole solve."""
        first = self.start(task)
        last = lax.while_loop(self.unfinished, lambda carry: self.advance(task, carry), first)
        return self.finish(task, last)

    def run_mappable(self, task: Task) -> Answer:
        """`run`, which under `vmap` on a CPU takes the problems one after another.

        Vectorised, every lane pays for every branch and waits for the slowest in each loop.
        Only an accelerator has the width to make that worth while.
        """
        if not self.options.tune_for_cpu:
            return self.run(task)
        run = jax.jit(self.run)
        mappable = custom_vmap(lambda task: in_kernels(run, task, size=SINGLE_KERNEL))

        @mappable.def_vmap
        @solver_numerics()
        def run_many(size: int, batched: Any, tasks: Task) -> tuple[Answer, Any]:
            axes = (jax.tree.map(lambda flag: 0 if flag else None, batched[0]),)
            in_turn = sequential_vmap(lambda task: in_kernels(run, task, size=BATCH_KERNEL))
            on_cpu, elsewhere = (jax.vmap(way, axes, axis_size=size) for way in (in_turn, run))
            answers = lax.platform_dependent(tasks, cpu=on_cpu, default=elsewhere)
            return answers, jax.tree.map(lambda _: True, answers)

        return mappable(task)
