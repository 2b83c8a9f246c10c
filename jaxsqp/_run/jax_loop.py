"""The default loop: one `lax.while_loop`, in which the core and the user's functions take turns."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxsqp._contexts import solver_numerics
from jaxsqp._devices import ACCELERATOR
from jaxsqp._kernels import BATCH_KERNEL, SINGLE_KERNEL, in_kernels
from jaxsqp._kernels.empty import without_empty_slices
from jaxsqp._method.finish import Answer
from jaxsqp._method.requests import AskDerivatives, AskValues, Report
from jaxsqp._method.state import State
from jaxsqp._problem.flat import if_wanted
from jaxsqp._problem.layout import flatten
from jaxsqp._run.core import core_for
from jaxsqp._run.solver import Solver, Task
from jaxsqp._status import RUNNING


class Carry(NamedTuple):
    """Between two passes."""

    state: State
    request: AskValues
    records: Array | None

    def is_unfinished(self) -> Array:
        # The second test always holds. But XLA spends a second or so looking for the trip count
        # of a loop whose condition reads a single value.
        return (self.state.status == RUNNING) & (self.state.counts.nit >= 0)


class Loop:
    """A solver's parts as pure functions of arrays, to be traced with `jit` on."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.core = solver, core_for(solver.plan.storage, solver.tuning.kernels)
        evaluate = jax.jit(
            lambda data, request: solver.problem(data).evaluate(request), inline=True
        )
        self.reply = functools.partial(if_wanted, evaluate)

    def start(self, task: Task) -> Carry:
        setup, x0 = self.solver.setup(task), task.x0
        jacobian = self.reply(task.data, AskDerivatives(False, x0, x0)).jacobian
        state, request = self.core.start(setup, x0, jnp.zeros(setup.sizes.m, x0.dtype), jacobian)
        if task.warm is not None:
            state = self.core.resume(setup, state, self.solver.unpacked(task))
        return Carry(state, request, self.solver.watcher.blank_records(x0))

    def advance(self, task: Task, carry: Carry) -> Carry:
        """One pass."""
        request: Any
        setup, (state, request, records) = self.solver.setup(task), carry
        while not isinstance(request, Report):
            state, request = self.core.step(setup, state, self.reply(task.data, request))
        stop, records = self.solver.watcher.in_program(request, records)
        return Carry(*self.core.step(setup, state, stop), records)

    def finish(self, task: Task, carry: Carry) -> Answer:
        state, is_sparse = carry.state, self.solver.plan.is_sparse
        pull = self.reply(task.data, self.core.ask_gradient(state)) if is_sparse else None
        answer = self.core.finish(self.solver.setup(task), state, pull)
        return answer._replace(
            carryover=flatten(answer.carryover, task.x0.dtype), records=carry.records
        )


def run(solver: Solver, task: Task) -> Answer:
    """The whole solve."""
    loop = Loop(solver)

    def whole(task: Task) -> Answer:
        advance = functools.partial(loop.advance, task)
        return loop.finish(task, lax.while_loop(Carry.is_unfinished, advance, loop.start(task)))

    return without_empty_slices(whole, task)


def batch_kernel(solver: Solver) -> int:
    """Only a small problem gains from being one kernel."""
    return BATCH_KERNEL if solver.is_small else SINGLE_KERNEL


def run_mappable(solver: Solver, task: Task) -> Answer:
    """`run`, which under `vmap` on a CPU takes the problems one after another.

    Vectorised, every lane pays for every branch and waits for the slowest. Only an
    accelerator has the width to make that worth while.
    """
    if solver.tuning.in_step:
        return run(solver, task)
    one = jax.jit(functools.partial(run, solver))
    mappable = custom_vmap(lambda task: in_kernels(one, task, size=SINGLE_KERNEL))

    @mappable.def_vmap
    @solver_numerics()
    def run_many(size: int, batched: Any, tasks: Task) -> tuple[Answer, Any]:
        axes = (jax.tree.map(lambda flag: 0 if flag else None, batched[0]),)
        in_turn = sequential_vmap(lambda task: in_kernels(one, task, size=batch_kernel(solver)))
        together = functools.partial(run, dataclasses.replace(solver, tuning=ACCELERATOR))
        on_cpu, elsewhere = (jax.vmap(way, axes, axis_size=size) for way in (in_turn, together))
        answers = lax.platform_dependent(tasks, cpu=on_cpu, default=elsewhere)
        return answers, jax.tree.map(lambda _: True, answers)

    return mappable(task)
