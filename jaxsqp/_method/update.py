"""Step 7: go to the new point, and update H and the penalties."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import largest, select, when
from jaxsqp._method import scales as measure
from jaxsqp._method.arc_search import Trial
from jaxsqp._method.hessian import Secant, exact
from jaxsqp._method.penalty import multiplier_norm, raise_penalties
from jaxsqp._method.safeguards import (
    funnel,
    restoration,
    scaling,
    stall,
    steering,
    tangency,
    trust_region,
)
from jaxsqp._method.setup import Setup
from jaxsqp._method.state import LastTrial, Merit, Point, Purpose, State, Step
from jaxsqp._status import RUNNING, Fault, Status

FAR = 0.1  # a step is long if it changes ∇L by this share of ∇f, and leaves as much
RESCALED = 100.0  # H starts afresh when a variable's scale has shrunk this much in one step


def count(setup: Setup, state: State, trial: Trial, ended: Array) -> State:
    """Note a trial. With no finite point to go on from, or a wrong pattern, the solve ends."""
    (nit, nfev, njev, _), new, step = state.counts, trial.point, state.step
    length = jnp.where(trial.accepted, largest(new.x - state.point.x), 0)
    lost = ended & ~trial.accepted & ~state.evaluated
    status = jnp.where(lost, jnp.int32(Status.NONFINITE), state.status)
    counted = ended & (step.purpose <= Purpose.JUMP)
    last = LastTrial(step.alpha * trial.accepted, length, trial.fault)
    return state._replace(
        last=select(counted, last, state.last._replace(fault=trial.fault)),
        best=state.best._replace(f=jnp.where(lost, new.f, state.best.f)),
        counts=state.counts._replace(
            nit=nit + counted, nfev=nfev + trial.made, njev=njev + trial.passed
        ),
        status=jnp.where(trial.fault == Fault.PATTERN, jnp.int32(Status.STALLED), status),
        clock=setup.tolerances.alarm.listen(state.clock, nfev, due=nfev == 0)[0],
    )


def move(setup: Setup, state: State, trial: Trial) -> State:
    """The state after a search has ended."""
    old, new, step, merit, options = (
        state.point,
        trial.point,
        state.step,
        state.merit,
        setup.options,
    )
    multipliers, weight = state.duals.multipliers, merit.objective_weight
    descending, probing = step.purpose == Purpose.DESCEND, step.purpose == Purpose.PROBE
    measured = trial.accepted & (descending | probing)
    s = jnp.where(measured, new.x - old.x, 0)
    pull = new.lagrangian_gradient(weight, multipliers)
    y = jnp.where(measured, pull - old.lagrangian_gradient(weight, multipliers), 0)
    point = select(trial.accepted & ~probing, new, old)

    # Step 7.
    merit = select(descending & merit.optimising, _next_penalties(setup, state), merit)
    secant = Secant(
        s=jnp.where(descending, s, 0),
        y=y,
        multipliers=multipliers,
        inelastic=step.inelastic | ~merit.optimising,
        alpha=jnp.where(descending & trial.accepted, step.alpha, 0),
        early=state.counts.nit <= setup.sizes.n,
        scale=state.scales.variables,
        rows=point.jacobian.scaled(jnp.where(multipliers != 0, merit.row_weights, 0)),
        mu=merit.mu,
        is_variable=setup.sizes.is_variable(s),
    )
    hessian, sound = setup.model.update(state.hessian, secant)

    # The sizes that the safeguards and the stopping test go by.
    terms, scales = point.row_terms(multipliers), measure.with_jitter(state.scales, old, new, s)
    scales = when(scales.guessed, lambda guess: measure.first_scales(point, guess), scales)
    before, scales = (
        scales.variables,
        measure.after_step(scales, point, s, y, merit.optimising, probing),
    )
    scales = measure.at_point(scales, point, terms, weight)

    # What each safeguard keeps.
    approach, tangent = state.approach, step.purpose == Purpose.TANGENT
    if options.safeguards and isinstance(setup.model, exact.Exact):
        approach, touching = tangency.watch(state)
        tangent |= touching
    review = stall.review if options.safeguards else stall.review_plainly
    radius = trust_region.next_radius(setup, state, s)
    blank = Step.of(Purpose.DESCEND, jnp.zeros_like(s))
    moved = state._replace(
        point=point,
        evaluated=state.evaluated | trial.accepted,
        hessian=hessian,
        merit=merit,
        step=blank._replace(
            pending=state.status == RUNNING, solves=jnp.int32(steering.MOST_RAISES) * tangent
        ),
        scales=scales,
        trust_radius=jnp.where(secant.alpha > 0, radius, state.trust_radius),
        funnel_width=funnel.narrowed(state.funnel_width, trial.excused),
        stall=select(descending, review(state, trial, s, y), state.stall),
        restoration=select(
            descending & options.safeguards, restoration.review(state), state.restoration
        ),
        approach=approach,
    )

    restart = (step.purpose == Purpose.JUMP) | (step.purpose == Purpose.RESTART) | tangent
    if options.scaling:
        restart |= ~sound | jnp.any(before > RESCALED * scales.variables)
        moved = moved._replace(merit=scaling.reweigh(setup, moved, restart))

    def afresh(_: Any) -> tuple[Any, Merit, Array]:
        gradient = jnp.where(tangent, point.balanced_slopes(terms), point.gradient)
        inherited = jnp.where(state.evaluated, 0, multipliers)
        return _first_values(setup, moved, point._replace(gradient=gradient), inherited)

    hessian, merit, radius = when(restart, afresh, (hessian, moved.merit, moved.trust_radius))
    moved = moved._replace(hessian=hessian, merit=merit, trust_radius=radius)
    if not (isinstance(setup.model, exact.Exact) and setup.model.refits):
        return moved

    # Step 6 again, if the QP's multipliers are missing, or suit only a point that is far away.
    at_lower, at_upper, _ = state.duals.members()
    unbalanced = largest(jnp.where(at_lower | at_upper, 0, pull * scales.variables))
    far = jnp.minimum(largest(y * scales.variables), unbalanced)
    far = descending & step.inelastic & (far > FAR * largest(point.gradient * scales.variables))
    stale = merit.optimising & (restart | far) & ~tangent
    return moved._replace(hessian=when(stale, lambda _: exact.fitted(setup, moved), hessian))


def _next_penalties(setup: Setup, state: State) -> Merit:
    merit, norm = state.merit, multiplier_norm(state.merit, state.duals.multipliers)
    raised = raise_penalties(merit, merit.theta(setup, state.point.c), norm, setup.options)
    return steering.relax(state, raised, norm) if setup.options.safeguards else raised


def _first_values(
    setup: Setup, state: State, point: Point, multipliers: Array
) -> tuple[Any, Merit, Array]:
    """Step 1's H, μ, ν and trust radius, once x0 is evaluated and again at each restart."""
    diagonal, unit, options = jnp.ones_like(point.x), jnp.ones_like(point.f), setup.options
    if options.scaling:
        diagonal, unit = scaling.first_values(setup, state, point)
    merit = state.merit._replace(mu=options.mu * unit, nu=options.nu * unit)
    return setup.model.fresh(diagonal, multipliers), merit, trust_region.first_radius(setup)
