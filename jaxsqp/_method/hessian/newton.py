"""When the Hessian of L takes the place of a secant model, and the multipliers to take it with.

It does so near a solution, for step 8's test, and wherever the model is slow or its search fails.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import largest, select, when
from jaxsqp._linalg.iterative import Descent
from jaxsqp._linalg.matrices import Dense
from jaxsqp._method.hessian import FADING, krylov
from jaxsqp._method.hessian.bfgs import BFGS
from jaxsqp._method.hessian.lbfgs import LimitedMemory
from jaxsqp._method.requests import Need, Request
from jaxsqp._method.state import Krylov, Newton, Point, Setup, State, Trial

NEAR = 0.4  # after a step within `tol` to this power of the scales, two of Newton's are enough
FIRST_LIMIT = 32  # products in a solve, which doubles whenever a slow model uses them up
PATIENCE = 25  # steps of a secant model, and four times as many with limited memory
NEARLY = 1e-2  # of the curvature along a step, that terms of higher order may add
TOO_STIFF = 0.5  # of H's curvature, that a step did not meet. On any xᵏ it is under 1/e
LEVEL = 0.8  # the share of a fit's f that a step leaves, if the residuals are large
GOOD_FIT = 0.3  # of a model's curvature


def first(setup: Setup, x: Array, multipliers: Array) -> Newton:
    """The record before any step."""
    limited = isinstance(setup.model, LimitedMemory) and setup.options.safeguards
    no, none, zero = jnp.asarray(False), jnp.int32(0), jnp.zeros((), x.dtype)
    search = Krylov(Descent.of(0 * x), zero, none, none + FIRST_LIMIT, no) if limited else None
    wait = 4 * PATIENCE if limited else 1 if setup.always_asks and setup.is_secant else PATIENCE
    counts = (zero, none, none + wait, search)
    return Newton(no | setup.is_exact, no, no, no, multipliers, zero + jnp.inf, *counts)


def at_once(record: Newton) -> Newton:
    """That record, for a start near a solution."""
    return record._replace(due=jnp.asarray(True), wait=jnp.int32(0))


def restarted(setup: Setup, state: State, evaluated: Array) -> Newton:
    """The record at a fresh start. The way back to a point in doubt is Newton's."""
    fresh = first(setup, state.point.x, jnp.where(evaluated, 0, state.duals.multipliers))
    fresh = fresh._replace(degenerate=state.newton.degenerate)
    back = state.best.optimal & state.merit.optimising & (state.stall.failures == 0)
    kept = at_once(fresh)._replace(multipliers=state.best.multipliers)
    return select(back & ~fresh.degenerate, kept, fresh)


def _is_quadratic(state: State, new: Point, s: Array) -> Array:
    """Whether the problem was nearly a QP along this step, by the trapezoidal rule."""
    old, multipliers = state.point, state.duals.multipliers
    bent = jnp.abs(multipliers) @ jnp.abs(new.c - old.c - old.jacobian.times(s))
    cubic = new.f - old.f - (old.gradient + new.gradient) @ s / 2
    return jnp.abs(cubic) + bent < NEARLY * (new.gradient - old.gradient) @ s


def after_step(setup: Setup, state: State, trial: Trial, s: Array, failed: Array) -> Newton:
    """The record after a search along the QP's step, which may have `failed`."""
    last, step, reach = state.newton, state.step, largest(s / state.scales.variables)
    # Multipliers that only echo μ would make H grow with it, and no penalty would be enough.
    share = jnp.where(last.due, step.alpha * trial.accepted, 1)
    share *= step.inelastic | ~state.merit.optimising
    # Under degenerate rows the Hessian is not unique, so the secant model gets another chance.
    cut = last.due & (step.alpha < 0.05) & ~step.inelastic
    degenerate = cut | (last.degenerate & ~(last.due & (step.alpha == 1)))
    degenerate &= setup.is_secant
    wait = jnp.where(cut, jnp.maximum(last.wait, PATIENCE), last.wait)
    if isinstance(setup.model, BFGS):  # which would only learn a constant Hessian
        wait *= ~((state.progress.nit == 1) & _is_quadratic(state, trial.point, s))
    near, slow = ~degenerate & (reach <= setup.tolerances.tol**NEAR), wait <= 0
    if setup.is_fit:
        # Where f levels off, H is whichever model fits. But a step that needed
        # step 4 with no row to hold it is in a narrow valley, where Newton's would crawl.
        level, f = trial.point.f > LEVEL * state.point.f, state.point.f
        clear = (step.trials == 0) | jnp.any(state.duals.multipliers != 0)
        slow = level & clear & (last.due == (jnp.abs(trial.misfit) < GOOD_FIT))
        near &= ~level | (step.decrease < setup.tolerances.tol**0.75 * f)
    # A secant model can learn what a wrong Hessian cannot, or one that rounding has made singular.
    borne_out = (trial.misfit < TOO_STIFF) & (near | (step.alpha == 1))
    due = state.merit.optimising & (failed | ((near | slow) & (borne_out | ~last.due)))
    return last._replace(
        due=(due & setup.options.safeguards) | setup.is_exact,
        reviewed=jnp.asarray(False),
        degenerate=degenerate,
        paired=jnp.asarray(False),
        multipliers=last.multipliers + share * (state.duals.multipliers - last.multipliers),
        norm=jnp.sum(jnp.abs(state.duals.multipliers)),
        radius=jnp.where(reach > 0, reach / jnp.abs(trial.misfit), last.radius),
        wait=wait - 1,
    )


def refitted(setup: Setup, state: State) -> State:
    """Step 6 by least squares, for the equalities.

    A QP's multipliers also balance Hp. After a long step they can have the wrong sign, as if a
    hanging chain were in compression, and then they make the next H and step worse still.
    """
    point, record, is_eq = state.point, state.newton, setup.sizes.is_eq(state.point.c)
    others = jnp.where(is_eq, 0, record.multipliers)
    pull = point.lagrangian_gradient(jnp.ones_like(point.f), others)
    found = setup.qp.balance(state.workspace, point.jacobian, state.scales.variables, pull)
    found = jnp.where(is_eq & jnp.isfinite(found), found, others)
    return state._replace(newton=record._replace(multipliers=found))


def review(state: State) -> State:
    """Solve the QP again at this point, with the Hessian for its own multipliers."""
    yes, multipliers = jnp.asarray(True), state.duals.multipliers
    record = state.newton._replace(due=yes, reviewed=yes, paired=~yes, multipliers=multipliers)
    return state._replace(newton=record, step=state.step._replace(pending=yes))


def asking(setup: Setup, state: State) -> State:
    """With the request that comes before step 2."""
    record, step, x, scale = state.newton, state.step, state.point.x, state.scales.variables
    wanted, rows, fit = step.pending & (setup.is_fit | (record.due & ~record.paired)), None, None
    weights = jnp.append(state.merit.objective_weight, record.multipliers)
    if setup.is_fit:
        failed = jnp.clip(x + (step.trials > 0) * step.p, setup.lower, setup.upper)
        fit = record.due | ~state.merit.optimising, failed
    elif setup.is_secant:
        krylov = record.krylov
        rows = krylov.descent.direction[None] if krylov else jnp.eye(x.size, dtype=x.dtype)
    return state._replace(request=Request(Need.HESSIAN, wanted, x, weights, scale, None, rows, fit))


def receive(setup: Setup, state: State, reply: Any) -> tuple[Any, ...]:
    """The state after the reply, step 2's H, whether that is ready, and the rest of a fit's."""
    if not setup.is_secant:
        record, optimising, (hessian, *rest) = state.newton, state.merit.optimising, reply
        # While f counts, `refitted` leaves little that need stand in.
        share = jnp.where(optimising, jnp.where(record.reviewed, 0, FADING**2), 1)
        damping = jnp.where(setup.sizes.m > 0, share * state.hessian, 0)
        damping = jnp.where(optimising & ~record.due, state.hessian, damping)
        return state, hessian.plus_diagonal(damping), state.step.pending, *rest
    if state.newton.krylov is None:
        return state, Dense((reply + reply.T) / 2), state.step.pending
    state = when(state.request.wanted, lambda state: krylov.advance(setup, state, reply[0]), state)
    ready = state.step.pending & (state.newton.paired | ~state.newton.due)
    return state, state.hessian.matrix, ready
