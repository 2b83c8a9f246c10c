"""Prevents going on for ever when steps stop helping, by saying when a search has failed."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest, tiny
from jaxsqp._method.safeguards import REPAIR, Stall
from jaxsqp._method.safeguards.trust_region import CUT_HARD
from jaxsqp._method.state import State, Trial

IDLE_LIMIT = 5
LEAST_ROUNDINGS = 16  # of x, in a move that can show anything
KINK = 1e-4  # how far below a smooth function's a step's work is, for its change in ∇L


def review(state: State, trial: Trial, s: Array, y: Array) -> Stall:
    """A search fails if it finds no point, or if its points keep improving nothing."""
    last, scales, eps, works = state.stall, state.scales, epsilon(s), jnp.abs(s * y)
    reach, work = largest(s / scales.variables), jnp.sum(works)
    # At a kink the gradient jumps however short the step, and Φ falls a little for ever.
    jumps = works @ jnp.minimum(jnp.abs(y) / jnp.maximum(scales.terms, tiny(y)), 1) ** 2
    kinked = last.kinked | (work**2 < KINK * last.work * jumps)
    kinked &= trial.achieved < KINK * jnp.maximum(jnp.abs(trial.point.f), KINK * scales.f)
    descended = trial.accepted & trial.descended & ~kinked
    idle = jnp.where(descended, 0, last.idle + 1)
    # A tiny step that was cut hard suggests noise, as does a vain one of a few roundings. The
    # probe will measure it.
    vain = ~descended & (reach < LEAST_ROUNDINGS * eps)
    noisy = ~last.probed & (vain | ((state.step.alpha < CUT_HARD) & (reach < eps**0.5)))
    failed = (reach == 0) | noisy | (idle >= IDLE_LIMIT * (1 + last.failures))
    # A repaired H may gain a little each time and never arrive.
    recovered = descended & ~failed & ((last.failures < REPAIR) | (reach > eps ** (1 / 3)))
    done = jnp.where(trial.accepted, jnp.minimum(work, trial.achieved), 0)
    return last._replace(
        unanswered=failed,
        kinked=kinked,
        failures=jnp.where(recovered, 0, last.failures + failed),
        idle=jnp.where(failed, 0, idle),
        work=jnp.maximum(last.work, done),
    )


def review_plainly(state: State, trial: Trial, s: Array, _: Array) -> Stall:
    """Without safeguards, it fails if it does not move, or stays within rounding for long."""
    idle = jnp.where(trial.accepted & trial.descended, 0, state.stall.idle + 1)
    # At an infeasible critical point of Φ the step vanishes until step 7 has raised μ.
    failed = (jnp.all(s == 0) | (idle >= 10 * IDLE_LIMIT)) & ~(state.step.zeta > epsilon(s) ** 0.5)
    return state.stall._replace(unanswered=failed, idle=idle)


def credit(last: Stall, error: Array, is_best: Array) -> Stall:
    """A smaller KKT error is progress too, when rounding hides the change in Φ."""
    gained = error < 0.9 * last.best_error
    return last._replace(
        idle=jnp.where(gained, 0, last.idle),
        kinked=last.kinked & ~gained,
        best_error=jnp.where(gained, error, last.best_error),
        fruitless=jnp.where(is_best, 0, last.fruitless),
    )


def answered(last: Stall, probing: Array, afresh: Array) -> Stall:
    """The record after a remedy."""
    return last._replace(
        unanswered=jnp.asarray(False),
        failures=jnp.where(afresh, 0, last.failures),
        best_error=jnp.where(afresh, jnp.inf, last.best_error),
        probed=last.probed | probing,
        fruitless=last.fruitless + 1,
    )
