"""Algorithm A, to be read beside the paper. Step 1 is in `start.py`.

`step` takes the reply to its last request, and goes on until it needs another. A loop only has to
answer. One round of requests is a pass, and is the body of the `lax.while_loop`:

    step 2: the QP      → Report         → step 8: stop, or try a remedy → AskValues →
    step 3: the test    → AskDerivatives → steps 4 to 7: the next point  → AskHessian → step 2

There is no inner loop. A pass tries at most one point and skips what is not due, so an unfinished
QP or search goes on in the next. Each user function then compiles once, and no problem in a batch
waits for another's search. The first pass starts at step 3, with x0.
"""

from jaxsqp._arrays import when
from jaxsqp._linalg.matrices import Symmetric
from jaxsqp._method import arc_search, decision, subproblem, update
from jaxsqp._method.hessian import exact
from jaxsqp._method.requests import (
    AskDerivatives,
    Derivatives,
    Hessian,
    Reply,
    Request,
    Stop,
    Values,
)
from jaxsqp._method.setup import Setup
from jaxsqp._method.state import State


def step(setup: Setup, state: State, reply: Reply) -> tuple[State, Request]:
    """The state after a reply, and the next request."""
    match reply:
        case Hessian(matrix):
            return _propose(setup, state, exact.damped(setup.sizes, state, matrix))
        case Stop(requested):
            state = decision.decide(setup, state, requested)
            return state, arc_search.ask_values(setup, state)
        case Values():
            return _attempt(setup, state, reply)
        case Derivatives():
            state = _advance(setup, state, reply)
            if isinstance(setup.model, exact.Exact):
                return state, exact.ask(state)
            return _propose(setup, state, state.hessian.matrix)


def _propose(setup: Setup, state: State, hessian: Symmetric) -> tuple[State, Request]:
    # Step 2. Solve the ℓ∞ QP.
    solving = state.step.pending
    state = subproblem.solve(setup, state, hessian)

    # Step 8's test is made here, where x has multipliers of its own.
    return decision.test(setup, state, proposed=solving & ~state.step.pending)


def _attempt(setup: Setup, state: State, values: Values) -> tuple[State, Request]:
    # Step 3. Attempt the proposed step; on later passes, step 5's next point of the arc.
    trial = arc_search.attempt_step(setup, state, values)
    request = AskDerivatives(trial.passed, trial.point.x, state.scales.variables)
    return state._replace(trial=trial), request


def _advance(setup: Setup, state: State, derivatives: Derivatives) -> State:
    trial, state = arc_search.complete(setup, state.trial, derivatives), state._replace(trial=None)

    # Step 4. Calculate the second-order correction.
    t = when(
        arc_search.wants_correction(state.step, trial) if trial.point.c.size else False,
        lambda _: arc_search.second_order_correction(setup, state, trial.point.c),
        state.step.correction,
    )

    # Step 5. Do the arc search.
    following, ended = arc_search.next_on_arc(setup, state, trial, t)
    tried, state = state.step, update.count(setup, state, trial, ended)._replace(step=following)

    # Step 6's estimates are the QP's multipliers. Step 7. Update H and the penalties.
    return when(ended, lambda state: update.move(setup, state._replace(step=tried), trial), state)
