"""Step 1: the state before the first pass, cold or from an earlier solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import all_finite, first_true, select
from jaxsqp._method import state as parts
from jaxsqp._method.arc_search import next_request
from jaxsqp._method.safeguards import Approach, Restoration, Runaway, Stall, funnel, remedies
from jaxsqp._method.scales import guess_scales
from jaxsqp._method.state import Merit, Purpose, Setup, State
from jaxsqp._qp.linf import Duals
from jaxsqp._status import RUNNING, Fault, Status

LASTING_SCALES = ("variables", "widest", "curvature", "f", "guessed")


class Carryover(NamedTuple):
    """All but the multipliers that one solve passes on to the next."""

    scales: tuple[Array, ...]
    trust_radius: Array
    merit: Merit
    held_bounds: Array  # the two parts of the working set, each of which may be padded
    held_rows: Array
    hessian: Any

    @classmethod
    def of(cls, state: State) -> "Carryover":
        scales = tuple(getattr(state.scales, name) for name in LASTING_SCALES)
        held, size = state.duals.working_set, 1 + state.point.x.size
        bounds, rows = held[:, :size], held[:, size:]
        return cls(scales, state.trust_radius, state.merit, bounds, rows, state.hessian)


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
    # A bound is often where a logarithm or a root ends, so a start on one may step inside.
    inside = remedies.inward(setup, x, remedies.irregular(x), remedies.JUMP_SIZE * scales.variables)
    step = parts.Step.of(Purpose.RESTART, jnp.where(at_lower | at_upper, inside, 0))
    failures = (~valid, Status.INVALID_BOUNDS), (~all_finite(x), Status.NONFINITE)
    dtypes = {bool: bool, int: jnp.int32, float: x.dtype}
    kept = (0.0, funnel.FIRST_WIDTH, Stall(), Restoration(), Runaway(), Approach())
    return State(
        next_request(setup, x, step),
        parts.Point(x, nan, rows, zeros, jacobian),
        no,
        setup.model.fresh(jnp.ones_like(x), rows),
        Merit(one, one, jnp.ones_like(rows), none + parts.Phase.OPTIMISE),
        duals,
        step,
        setup.qp.workspace(duals, x),
        scales,
        parts.Outcome(x, nan, zeros, rows, zeros, nan, nan, none, no, no, none, zero),
        parts.LastTrial(zero, zero, jnp.int32(Fault.START)),
        parts.Counts(none, none, none, none),
        first_true(*failures, otherwise=none + RUNNING),
        setup.tolerances.alarm.first_clock(),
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
    hessian, sound = setup.model.resumed(kept.hessian, multipliers)
    # The earlier solve may have had other options.
    nu = kept.merit.nu if setup.options.nu else 0 * kept.merit.nu
    weights = (kept if setup.options.scaling else cold).merit.row_weights
    state = cold._replace(
        hessian=hessian,
        merit=kept.merit._replace(nu=nu, row_weights=weights),
        duals=Duals(multipliers, jnp.hstack([kept.held_bounds, kept.held_rows])),
        step=cold.step._replace(purpose=jnp.where(sound, Purpose.RESUME, cold.step.purpose)),
        scales=cold.scales._replace(**dict(zip(LASTING_SCALES, kept.scales, strict=True))),
        trust_radius=kept.trust_radius,
    )
    # What was learnt while the violation alone was minimised says nothing of f.
    return select(usable & kept.merit.optimising & all_finite(*jax.tree.leaves(kept)), state, cold)
