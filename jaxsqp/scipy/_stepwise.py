"""Run the solver one pass at a time, so that Python code runs in the caller's own thread.

Its exceptions then need no carrying out of a compiled program, and it may call JAX itself.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxsqp._method.state import State
from jaxsqp._problem.flat import solver_numerics
from jaxsqp._run.empty import without_empty_slices
from jaxsqp._run.solver import Answer, Solver, Task
from jaxsqp._run.watch import Watcher
from jaxsqp._status import RUNNING, Status
from jaxsqp.scipy._differences import Stencil
from jaxsqp.scipy._functions import OnHost


def run_stepwise(
    solver: Solver, task: Task, hosts: Sequence[OnHost], stencil: Stencil, watcher: Watcher
) -> Answer:
    """The solve. The task's `args` are the leaves of a `Table` for each of the hosts."""
    # A history of one row holds the latest iterate.
    options = dataclasses.replace(solver.options, history=True, max_iter=0, verbose=False)
    solver = dataclasses.replace(solver, options=options)
    start, advance, finish = solver.staged.cache.get(
        ("stepwise", solver),
        lambda: [
            jax.jit(solver_numerics()(functools.partial(without_empty_slices, own)))
            for own in (solver.start, solver.advance, solver.finish)
        ],
    )
    tables, task = list(task.data.parameters.args), jax.device_put(task)

    def current() -> Task:
        parameters = task.data.parameters._replace(args=tuple(tables))
        return task._replace(data=task.data._replace(parameters=parameters))

    def differentiate(x: np.ndarray, state: State) -> None:
        tables[1::2] = [
            host.jacobian(x, np.asarray(state.scales.variables), stencil) for host in hosts
        ]

    state = start(current())
    while state.status.item() == RUNNING:
        # A pass says where it needs values, or slopes. It is then run again with them.
        after = advance(current(), state)
        if after.log[0].item() > state.log[0].item():
            nit = state.counts.nit.item()
            if watcher.show(nit, np.array(after.log[1])[0]):
                task = task._replace(tolerances=task.tolerances._replace(max_iter=np.int32(nit)))
                answer = finish(current(), advance(current(), state))
                return answer._replace(status=np.int32(Status.STOPPED))
        if hosts and after.counts.nfev.item() > state.counts.nfev.item():
            x = np.array(after.last.x)
            tables[::2] = [host.values(x) for host in hosts]
            after = advance(current(), state)
            if after.counts.njev.item() > state.counts.njev.item():
                differentiate(x, state)
                after = advance(current(), state)
        state = after
    if solver.plan.is_sparse:
        differentiate(np.array(state.best.x), state)
    return finish(current(), state)
