"""Step 7: go to the new point, and update H and the penalties."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import largest, select, when
from jaxsqp._method import scales as measure
from jaxsqp._method.hessian import Secant, newton
from jaxsqp._method.penalty import raise_penalties
from jaxsqp._method.safeguards import funnel, stall, steering, trust_region
from jaxsqp._method.state import Purpose, Setup, State, Step, Trial
from jaxsqp._status import RUNNING, Fault, Status

FAR = 0.1  # a step is long if it changes ∇L by this share of ∇f, and leaves as much


def count(setup: Setup, state: State, trial: Trial, ended: Array) -> State:
    """Note a trial. With no finite point to go on from, or a wrong pattern, the solve ends."""
    last, new, step = state.progress, trial.point, state.step
    length = jnp.where(trial.accepted, largest(new.x - state.point.x), 0)
    lost = ended & ~trial.accepted & ~state.evaluated
    status = jnp.where(lost, jnp.int32(Status.NONFINITE), state.status)
    counted = ended & (step.purpose <= Purpose.JUMP)
    moved = last._replace(nit=last.nit + 1, alpha=step.alpha * trial.accepted, length=length)
    tried = {"nfev": last.nfev + trial.made, "njev": last.njev + trial.passed}
    return state._replace(
        progress=select(counted, moved, last)._replace(fault=trial.fault, **tried),
        best=state.best._replace(f=jnp.where(lost, new.f, state.best.f)),
        status=jnp.where(trial.fault == Fault.PATTERN, jnp.int32(Status.STALLED), status),
        clock=setup.tolerances.alarm.started(state.clock, last.nfev),
    )


def move(setup: Setup, step: Step, trial: Trial, state: State) -> State:
    """The state after the search along this step has ended."""
    state, options, guarded = state._replace(step=step), setup.options, setup.options.safeguards
    old, new, merit, multipliers = state.point, trial.point, state.merit, state.duals.multipliers
    descending, weight = step.purpose == Purpose.DESCEND, merit.objective_weight
    measured = trial.accepted & descending
    s = jnp.where(measured, new.x - old.x, 0)
    pull = new.lagrangian_gradient(weight, multipliers)
    y = jnp.where(measured, pull - old.lagrangian_gradient(weight, multipliers), 0)
    point = select(trial.accepted, new, old)

    # Step 7, in which ‖λ‖₁ is that of the weighted rows.
    norm = jnp.sum(jnp.abs(multipliers) / merit.row_weights)
    raised = raise_penalties(merit, merit.theta(setup, old.c), norm, options)
    raised = steering.relax(state, raised, norm) if guarded else raised
    due = descending & merit.optimising & ~steering.is_futile(state, step.zeta, step.p)
    merit = select(due, raised, merit)
    secant = Secant(
        s=s,
        y=y,
        alpha=jnp.where(measured, step.alpha, 0),
        curvature=step.alpha**2 * step.curvature * ~state.newton.due,
        fall=point.f / old.f,
        early=state.progress.nit <= setup.sizes.n,
        scale=state.scales.variables,
        is_variable=setup.sizes.is_variable(s),
    )
    hessian, sound = setup.model.update(state.hessian, secant)

    # The sizes that the safeguards and the stopping test go by.
    scales = when(state.scales.guessed, partial(measure.first_scales, point), state.scales)
    scales = measure.after_step(state, scales, point, s, y)

    # What each safeguard keeps.
    failed, record = stall.review(setup, state, trial, s)
    second = select(descending, newton.after_step(setup, state, trial, s, failed), state.newton)
    radius = trust_region.next_radius(setup, state, s)
    # From a crawl, small penalties let one step go along the tangent, past where constraints touch.
    tangent = (step.purpose == Purpose.JUMP) & merit.optimising & ~state.best.optimal
    # Without f, a raise of μ only weakens H. Where that overshot, Newton's step on θ comes next.
    overshot = ~merit.optimising & (step.alpha < 1) & (step.zeta > merit.theta(setup, old.c) / 2)
    blank = Step.of(Purpose.DESCEND, jnp.zeros_like(s), jnp.zeros_like(step.along))._replace(
        steerable=~(tangent | overshot)
    )
    moved = state._replace(
        point=point,
        evaluated=state.evaluated | trial.accepted,
        hessian=hessian,
        merit=merit,
        step=blank._replace(pending=state.status == RUNNING),
        scales=scales,
        trust_radius=jnp.where(secant.alpha > 0, radius, state.trust_radius),
        funnel_width=state.funnel_width * jnp.where(trial.excused, funnel.SHRINKAGE, 1),
        stall=select(descending, record, state.stall),
        newton=second,
    )

    def afresh(moved: State) -> State:
        """Step 1's H, μ, ν and trust radius, once x0 is evaluated and again at each restart."""
        diagonal, unit = measure.first_values(setup, moved)
        record = newton.restarted(setup, moved, state.evaluated)
        return moved._replace(
            hessian=setup.model.fresh(diagonal),
            newton=select(descending, moved.newton, record),
            merit=moved.merit._replace(mu=options.mu * unit, nu=options.nu * unit),
            trust_radius=trust_region.first_radius(setup),
        )

    restart = (step.purpose == Purpose.JUMP) | (step.purpose == Purpose.RESTART)
    if options.scaling:
        restart |= ~sound
        moved = moved._replace(merit=measure.reweigh(setup, moved, restart))
    moved = when(restart, afresh, moved)
    # A warm start's μ may only just have covered the multipliers of another problem.
    least = (step.purpose == Purpose.RESUME) * options.mu * measure.first_values(setup, moved)[1]
    moved = moved._replace(merit=moved.merit._replace(mu=jnp.maximum(moved.merit.mu, least)))

    # Step 6 again, if the QP's multipliers are missing, or suit only a point that is far away.
    at_lower, at_upper, _ = state.duals.members()
    unbalanced = largest(jnp.where(at_lower | at_upper, 0, pull * scales.variables))
    far = jnp.minimum(largest(y * scales.variables), unbalanced)
    far = descending & step.inelastic & (far > FAR * largest(point.gradient * scales.variables))
    stale = merit.optimising & (restart | far) & ~tangent
    return when(setup.refits and stale, partial(newton.refitted, setup), moved)
