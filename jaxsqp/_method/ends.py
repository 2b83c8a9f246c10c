"""The two ends of a solve: step 1, cold or from an earlier solve, and the answer after step 8."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import all_finite, epsilon, first_true, irregular, largest, select
from jaxsqp._method import state as parts
from jaxsqp._method.arc_search import next_request
from jaxsqp._method.hessian import newton
from jaxsqp._method.requests import Need, Request
from jaxsqp._method.safeguards import Restoration, Runaway, Stall, funnel, remedies
from jaxsqp._method.scales import guess_scales
from jaxsqp._method.state import Merit, Outcome, Progress, Purpose, Setup, State
from jaxsqp._qp.linf import Duals
from jaxsqp._status import RUNNING, Fault, Status

LASTING_SCALES = ("variables", "widest", "f", "guessed")


class Carryover(NamedTuple):
    """All but the multipliers that one solve passes on to the next."""

    scales: tuple[Array, ...]
    trust_radius: Array
    merit: Merit
    held_bounds: Array  # the two parts of the working set, each of which may be padded
    held_rows: Array
    diagonal: Array  # of the model of H. All of it would be most of a result

    @classmethod
    def of(cls, setup: Setup, state: State) -> "Carryover":
        scales = tuple(getattr(state.scales, name) for name in LASTING_SCALES)
        held, size = state.duals.working_set, 1 + state.point.x.size
        bounds, rows = held[:, :size], held[:, size:]
        diagonal = state.hessian.matrix.diagonal() if setup.is_secant else 0 * state.hessian
        return cls(scales, state.trust_radius, state.merit, bounds, rows, diagonal)


class WarmStart(NamedTuple):
    """An earlier solve."""

    status: Array
    multipliers: Any
    carryover: Any  # if it had the same model of H


def start(setup: Setup, x0: Array, rows: Array, jacobian: Any) -> State:
    """From zeros for c and J. Only when x0 is evaluated can H, μ and ν be given their scale."""
    lower, upper = setup.lower, setup.upper
    valid = jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
    x = jnp.where(valid, jnp.clip(x0, lower, upper), x0)
    zeros, none, no = jnp.zeros_like(x), jnp.int32(0), jnp.asarray(False)
    zero, one, nan = (jnp.full((), value, x.dtype) for value in (0, 1, jnp.nan))
    scales, is_variable = guess_scales(x, rows.size), setup.sizes.is_variable(x)
    at_lower, at_upper = is_variable & (x == lower), is_variable & (x == upper)
    duals = Duals.guess(at_lower, at_upper, rows, setup.sizes.is_eq(rows))
    # A start is often on a kink, or on a bound where a logarithm ends, so it may step aside.
    inside = remedies.inward(setup, x, irregular(x), remedies.JUMP_SIZE * scales.variables)
    step = parts.Step.of(Purpose.RESTART, inside, jnp.zeros_like(rows, bool))
    failures = (~valid, Status.INVALID_BOUNDS), (~all_finite(x), Status.NONFINITE)
    dtypes = {bool: bool, int: jnp.int32, float: x.dtype}
    kept = (0.0, funnel.FIRST_WIDTH, Stall(), Restoration(), Runaway(), 0)
    return State(
        next_request(setup, x, step),
        parts.Point(x, nan, rows, zeros, jacobian),
        no,
        setup.model.fresh(jnp.ones_like(x)),
        newton.first(setup, x, rows),
        Merit(one, one, jnp.ones_like(rows), none + parts.Phase.OPTIMISE),
        duals,
        step,
        setup.qp.workspace(duals, x),
        scales,
        parts.Outcome(x, nan, zeros, rows, zeros, nan, nan, none, no, no, none, zero, zero),
        parts.Progress(none, none, none, none, zero, zero, jnp.int32(Fault.START)),
        first_true(*failures, otherwise=none + RUNNING),
        None if setup.tolerances.alarm.seconds is None else jnp.zeros(2, jnp.int32),
        *jax.tree.map(lambda value: jnp.asarray(value, dtypes[type(value)]), kept),
    )


def resume(setup: Setup, cold: State, warm: WarmStart) -> State:
    """That first state, with whatever an earlier solve has to pass on."""
    status, multipliers, kept = warm
    cut_short = (status == Status.MAX_ITER) | (status == Status.TIME_LIMIT)
    usable = ((status == Status.SUCCESS) | cut_short) & all_finite(multipliers)
    if kept is None:
        duals = Duals.guess(*cold.duals.members()[:2], multipliers, setup.sizes.is_eq(multipliers))
        return select(usable, cold._replace(duals=duals), cold)
    # Newton's steps make up for the rest of the model.
    record = newton.at_once(cold.newton) if setup.options.safeguards else cold.newton
    # The earlier solve may have had other options.
    nu = kept.merit.nu if setup.options.nu else 0 * kept.merit.nu
    weights = (kept if setup.options.scaling else cold).merit.row_weights
    state = cold._replace(
        hessian=setup.model.fresh(kept.diagonal),
        newton=record._replace(multipliers=multipliers),
        merit=kept.merit._replace(nu=nu, row_weights=weights),
        duals=Duals(multipliers, jnp.hstack([kept.held_bounds, kept.held_rows])),
        step=cold.step._replace(purpose=jnp.int32(Purpose.RESUME)),
        scales=cold.scales._replace(**dict(zip(LASTING_SCALES, kept.scales, strict=True))),
        trust_radius=kept.trust_radius,
    )
    # What was learnt while the violation alone was minimised says nothing of f.
    return select(usable & kept.merit.optimising & all_finite(*jax.tree.leaves(kept)), state, cold)


class Answer(NamedTuple):
    """A `Result` in flat arrays."""

    outcome: Outcome
    status: Any
    progress: Progress
    culprit: Any
    carryover: Any
    records: Any = None  # of the history, which the loop keeps


def ask_gradient(state: State) -> Request:
    """The last request of a sparse solve."""
    weights = jnp.pad(state.best.multipliers, (1, 0), constant_values=1)
    wanted = state.status == Status.SUCCESS
    return Request(Need.GRADIENT, wanted, state.best.x, weights, state.scales.variables)


def finish(setup: Setup, state: State, pull: Array | None) -> Answer:
    """The answer. If `pull` replies to that request, it must bear out a success."""
    status, best = state.status, state.best
    culprit = jnp.where(status == Status.INFEASIBLE, best.worst_row, state.progress.fault)
    kinked = (status == Status.STALLED) & (culprit == Fault.NONE) & state.stall.kinked
    culprit = jnp.where(kinked, Fault.KINK, culprit)
    if pull is not None:
        slope = largest(best.gradient) + state.scales.slope / largest(state.scales.variables)
        terms = largest(state.point.row_terms(best.multipliers)) + slope
        allowed = 2 * best.stationarity + setup.tolerances.tol * slope + 1e3 * epsilon(pull) * terms
        unheld = jnp.where(pull * best.bound_multipliers >= 0, pull, 0)
        misled = (status == Status.SUCCESS) & ~(largest(unheld) <= allowed)
        status = jnp.where(misled, jnp.int32(Status.STALLED), status)
        culprit = jnp.where(misled, Fault.PATTERN, culprit)
    return Answer(best, status, state.progress, culprit, Carryover.of(setup, state))
