"""Steps 6 and 7: go to the new point, and update H and the penalties."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import largest, select, when
from jaxsqp._method import scales as measure
from jaxsqp._method.arc_search import Trial
from jaxsqp._method.hessian import Secant
from jaxsqp._method.method import Method
from jaxsqp._method.penalty import multiplier_norm, raise_penalties
from jaxsqp._method.safeguards import funnel
from jaxsqp._method.safeguards.trust_region import first_radius, next_radius
from jaxsqp._method.state import Counts, LastTrial, Purpose, State, Step
from jaxsqp._problem.flat import Problem
from jaxsqp._status import Fault, Status

RESCALED = 100.0  # H starts afresh when a variable's scale has shrunk this much in one step


def count(state: State, step: Step, trial: Trial, ended: Array) -> State:
    """Note a trial. With no finite point to go on from, or a wrong pattern, the solve ends."""
    (nit, nfev, njev), new = state.counts, trial.point
    length = jnp.where(trial.accepted & (nit + ended > 0), largest(new.x - state.point.x), 0)
    lost = ended & ~trial.accepted & jnp.isnan(state.point.f)
    status = jnp.where(lost, jnp.int32(Status.NONFINITE), state.status)
    counted = ended & (step.purpose <= Purpose.JUMP)
    last = LastTrial(new.x, step.alpha * trial.accepted, length, trial.fault)
    return state._replace(
        last=select(counted, last, state.last._replace(x=new.x, fault=trial.fault)),
        best=state.best._replace(f=jnp.where(lost, new.f, state.best.f)),
        counts=Counts(nit + counted, nfev + trial.made, njev + trial.passed),
        status=jnp.where(trial.fault == Fault.PATTERN, jnp.int32(Status.STALLED), status),
    )


def move(problem: Problem, method: Method, step: Step, trial: Trial, state: State) -> State:
    """The state after a search has ended."""
    old, new, merit, scales = state.point, trial.point, state.merit, state.scales
    multipliers, weight = state.duals.multipliers, merit.objective_weight
    descending, probing = step.purpose == Purpose.DESCEND, step.purpose == Purpose.PROBE
    measured = trial.accepted & (descending | probing)
    s = jnp.where(measured, new.x - old.x, 0)
    y = new.lagrangian_gradient(weight, multipliers) - old.lagrangian_gradient(weight, multipliers)
    y = jnp.where(measured, y, 0)
    point = select(trial.accepted & ~probing, new, old)

    # Step 7's penalties.
    norm, slope = multiplier_norm(merit, multipliers), largest(old.gradient * scales.variables)
    raised = raise_penalties(merit, merit.theta(problem, old.c), norm, method.options)
    raised = method.safeguards.relax(raised, step.zeta, norm, slope)
    merit = select(descending & (weight > 0), raised, merit)
    merit = merit._replace(
        allowance=merit.allowance * jnp.where(trial.excused, funnel.SHRINKAGE, 1)
    )

    # Step 7's H.
    rows = point.jacobian.scaled(jnp.where(multipliers != 0, merit.row_weights, 0))
    secant = Secant(
        s=jnp.where(descending, s, 0),
        y=y,
        multipliers=multipliers,
        genuine=(step.zeta == 0) | (weight == 0),
        alpha=jnp.where(descending & trial.accepted, step.alpha, 0),
        early=state.counts.nit <= s.size,
        scale=scales.variables,
        rows=rows,
        mu=merit.mu,
    )
    hessian, sound = method.hessian.update(state.hessian, secant)

    reviewed = method.safeguards.review(state.setbacks, step, trial, s, y, scales)
    setbacks = select(descending, reviewed, state.setbacks)
    radius = next_radius(scales.radius, step.alpha, largest(s / scales.variables))
    scales = scales._replace(radius=jnp.where(descending & trial.accepted, radius, scales.radius))
    scales = when(scales.f == 0, lambda guess: measure.first_scales(point, guess), scales)
    before, scales = scales.variables, measure.after_step(scales, point, s, y, weight > 0, probing)
    scales = measure.at_point(scales, point, multipliers, weight)

    restart = (step.purpose == Purpose.JUMP) | (step.purpose == Purpose.RESTART)
    if method.scaling.tightens:
        restart |= ~sound | jnp.any(before > RESCALED * scales.variables)
    merit = method.scaling.reweigh(problem, merit, point, scales, setbacks.phase, restart)

    def afresh(_: object) -> tuple[object, Array, Array, Array]:
        """Step 1's H, μ and ν."""
        diagonal, unit = method.scaling.first_values(problem, point, scales.variables, weight > 0)
        mu, nu = method.options.mu * unit, method.options.nu * unit
        return (
            method.hessian.fresh(diagonal, jnp.where(jnp.isnan(old.f), multipliers, 0)),
            mu,
            nu,
            jnp.full_like(unit, first_radius(s.size)),
        )

    hessian, mu, nu, radius = when(restart, afresh, (hessian, merit.mu, merit.nu, scales.radius))
    return state._replace(
        point=point,
        hessian=hessian,
        merit=merit._replace(mu=mu, nu=nu),
        step=Step.of(Purpose.DESCEND, jnp.zeros_like(s), pending=True),
        scales=scales._replace(radius=radius),
        setbacks=setbacks,
    )
