"""The default loop: one `lax.while_loop`, in which the core and the user's functions take turns."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxsqp._contexts import solver_numerics
from jaxsqp._devices import ACCELERATOR
from jaxsqp._kernels import SINGLE_KERNEL, in_kernels
from jaxsqp._kernels.tidying import without_empty_slices
from jaxsqp._linalg import lapack
from jaxsqp._method.algorithm import one_pass, step
from jaxsqp._method.ends import Answer, ask_gradient, finish, resume, start
from jaxsqp._method.requests import Need, Request
from jaxsqp._method.state import State
from jaxsqp._problem.flat import replier
from jaxsqp._problem.layout import flatten
from jaxsqp._run.solver import Solver, Task, core_for
from jaxsqp._status import RUNNING

Carry = tuple[State, Any]  # and the records of the history


def is_unfinished(carry: Carry) -> Array:
    # The second test always holds. But XLA spends a second or so looking for the trip count of a
    # loop whose condition reads a single value.
    return (carry[0].status == RUNNING) & (carry[0].progress.nit >= 0)


class Loop:
    """A solver's parts as pure functions of arrays, to be traced with `jit` on."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.core = solver, core_for(solver.plan.storage, solver.tuning.kernels, False)
        self.reply = replier(solver.staged, solver.plan.storage, solver.staged.n_rows)
        if solver.tuning.in_step and solver.staged.operations & lapack.ROUTINES:
            self.reply = lapack.unbatched_on_cpu(self.reply)

    def start(self, task: Task) -> Carry:
        setup, x0 = self.solver.setup(task), task.x0
        jacobian = self.reply(task.data, Request(Need.DERIVATIVES, False, x0, scale=x0))[1]
        state = self.core(start, setup, x0, jnp.zeros(setup.sizes.m, x0.dtype), jacobian)
        if task.warm is not None:
            state = self.core(resume, setup, state, self.solver.unpacked(task))
        return state, self.solver.watcher.blank_records(x0)

    def advance(self, task: Task, carry: Carry) -> Carry:
        state, records = carry

        def respond(request: Any) -> Any:
            nonlocal records
            if request.need is not Need.REPORT:
                return self.reply(task.data, request)
            stop, records = self.solver.watcher.in_program(request, records)
            return stop

        traced_step = functools.partial(self.core, step, self.solver.setup(task))
        return one_pass(traced_step, respond, state), records

    def finish(self, task: Task, carry: Carry) -> Answer:
        state, records = carry
        pull = self.reply(task.data, ask_gradient(state)) if self.solver.plan.is_sparse else None
        found = self.core(finish, self.solver.setup(task), state, pull)
        return found._replace(carryover=flatten(found.carryover, task.x0.dtype), records=records)

    def run(self, task: Task) -> Answer:
        """The whole solve."""

        def whole(task: Task) -> Answer:
            advance = functools.partial(self.advance, task)
            return self.finish(task, lax.while_loop(is_unfinished, advance, self.start(task)))

        return without_empty_slices(whole, task)


def run_mappable(solver: Solver, task: Task) -> Answer:
    """`Loop.run`, which under `vmap` on a CPU takes the problems one after another.

    Vectorised, every lane pays for every branch and waits for the slowest. Only an
    accelerator has the width to make that worth while.
    """
    if solver.tuning.in_step:
        return Loop(solver).run(task)
    one = jax.jit(Loop(solver).run)
    mappable = custom_vmap(lambda task: in_kernels(one, task, size=SINGLE_KERNEL))

    @mappable.def_vmap
    @solver_numerics()
    def run_many(size: int, batched: Any, tasks: Task) -> tuple[Answer, Any]:
        axes = (jax.tree.map(lambda flag: 0 if flag else None, batched[0]),)
        in_turn = sequential_vmap(lambda task: in_kernels(one, task, size=solver.batch_kernel))
        together = Loop(dataclasses.replace(solver, tuning=ACCELERATOR)).run
        on_cpu, elsewhere = (jax.vmap(way, axes, axis_size=size) for way in (in_turn, together))
        answers = lax.platform_dependent(tasks, cpu=on_cpu, default=elsewhere)
        return answers, jax.tree.map(lambda _: True, answers)

    return mappable(task)
