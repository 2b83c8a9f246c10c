"""The default loop: one `lax.while_loop`, in which the core and the user's functions take turns."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._contexts import may_branch, setting, solver_numerics
from jaxsqp._devices import ACCELERATOR, CPU
from jaxsqp._kernels import SINGLE_KERNEL, in_turn
from jaxsqp._kernels.tidying import without_empty_slices
from jaxsqp._linalg import lapack
from jaxsqp._method.algorithm import one_pass, step
from jaxsqp._method.ends import Answer, ask_gradient, finish, resume, start
from jaxsqp._method.requests import Need, Request
from jaxsqp._method.state import State
from jaxsqp._problem.flat import replier
from jaxsqp._problem.layout import flatten
from jaxsqp._run.deferred import deferred
from jaxsqp._run.solver import Solver, Task, core_for
from jaxsqp._status import RUNNING
from jaxsqp._traces import with_vmap

Carry = tuple[State, Any]  # and the records of the history


def is_unfinished(carry: Carry) -> Array:
    # The second test always holds. But XLA spends a second or so looking for the trip count of a
    # loop whose condition reads a single value.
    return (carry[0].status == RUNNING) & (carry[0].progress.nit >= 0)


class Loop:
    """A solver's parts as pure functions of arrays, to be traced with `jit` on."""

    def __init__(self, solver: Solver, mapped: bool = False) -> None:
        """If it is to be `mapped` in step, a branch would only copy shared data to every lane."""
        storage, branches = solver.plan.storage, not (mapped or solver.is_branchless)
        self.solver, self.core = solver, core_for(storage, solver.tuning.kernels, branches)
        reply = replier(solver.staged, storage, solver.staged.n_rows)
        self.reply: Any = setting(may_branch, branches)(reply)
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


def _run(solver: Solver, mapping: Any, task: Task) -> Answer:
    """One problem, or a batch with this `mapping`, which a CPU takes one after another.

    Vectorised, every lane pays for every branch and waits for the slowest. Only an
    accelerator has the width to make that worth while.
    """
    run = Loop(solver, bool(mapping) and solver.tuning.in_step).run
    if solver.tuning.kernels:
        run = solver.staged.cache.get((Loop, solver), lambda: jax.jit(run))
        return in_turn(run, solver.batch_kernel if mapping else SINGLE_KERNEL, mapping)(task)
    if solver.plan.is_tiled:
        raise ValueError(
            "This sparse solve was planned for a CPU. To lower or export it for an accelerator, "
            "pass Options(tune_for_cpu=False)."
        )
    return (jax.vmap(run, **mapping) if mapping else run)(task)


def _on_any_platform(solver: Solver, mapping: Any, task: Task) -> Answer:
    """Under `jit` only the lowering knows the device, so the other kind's program waits for it."""
    if not solver.options.tune_for_cpu:
        return _run(solver, mapping, task)
    other = dataclasses.replace(solver, tuning=CPU if solver.tuning.in_step else ACCELERATOR)
    usual = jax.jit(functools.partial(_run, solver, mapping), inline=True)
    types = jax.tree.map(lambda a: jax.core.ShapedArray(a.shape, a.dtype), usual.eval_shape(task))
    unusual = functools.partial(
        deferred, solver_numerics()(functools.partial(_run, other, mapping)), types
    )
    cpu, default = (unusual, usual) if solver.tuning.in_step else (usual, unusual)
    return lax.platform_dependent(task, cpu=cpu, default=default)


def run_mappable(solver: Solver, task: Task) -> Answer:
    """`Loop.run`, as suits the device and any `vmap` round it."""
    run = functools.partial(_on_any_platform, solver)
    return with_vmap(functools.partial(run, None), solver_numerics()(run))(task)
