"""Algorithm A, to be read beside the paper. Step 1 is in `start.py`."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxsqp._arrays import when
from jaxsqp._method import arc_search, decision, update
from jaxsqp._method.method import Method
from jaxsqp._method.state import State, Tolerances
from jaxsqp._method.stopping import Verdict
from jaxsqp._method.subproblem import Proposal, solve_subproblem
from jaxsqp._problem.flat import Problem

Watch = Callable[[State, Verdict, Array], tuple[Array, Any]]  # gives a wish to stop, and its log


def iterate(
    problem: Problem, method: Method, tolerances: Tolerances, watch: Watch, state: State
) -> State:
    """One pass through steps 2 to 8.

    There is no inner loop. A pass tries at most one point and skips what is not due, so an
    unfinished QP or search goes on in the next. Each user function then compiles once, and no
    problem in a batch waits for another's search. The first pass only evaluates x0.
    """
    point, scales, solving = state.point, state.scales, state.step.pending

    # Step 2. Solve the ℓ∞ QP.
    solve = functools.partial(
        solve_subproblem, problem, method, tolerances, state.clock, point, state.hessian, scales
    )
    step, merit, duals, workspace = when(
        solving, solve, Proposal(state.step, state.merit, state.duals, state.workspace)
    )
    state = state._replace(step=step, merit=merit, duals=duals, workspace=workspace)
    # Step 8's test is made here, where x has multipliers of its own. It is acted on below.
    state, halt = decision.test(problem, method, tolerances, watch, state, solving & ~step.pending)

    # Step 3. Attempt the proposed step; on later passes, step 5's next point of the arc.
    trial = when(
        ~step.pending & ~halt.due,
        lambda _: arc_search.attempt_step(
            problem, method, point, merit, step, duals.multipliers, scales
        ),
        arc_search.no_trial(point, state.last.fault),
    )

    # Step 4. Calculate the second-order correction.
    t = when(
        arc_search.wants_correction(step, trial) if problem.n_rows else False,
        lambda _: arc_search.second_order_correction(
            problem, method, point, step, duals, scales, trial.point.c
        ),
        step.correction,
    )

    # Step 5. Do the arc search.
    following, ended = arc_search.next_on_arc(method, point, step, trial, t, scales)
    state = update.count(state._replace(step=following), step, trial, ended)

    # Step 6's estimates are the QP's multipliers. Step 7. Update H and the penalties.
    state = when(ended, functools.partial(update.move, problem, method, step, trial), state)

    # Step 8. Check the stopping conditions.
    return decision.decide(problem, method, state, halt)
