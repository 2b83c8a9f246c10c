"""Scales taken from the problem, so that multiplying f or a row changes no iterate."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest, tiny
from jaxsqp._method.bfgs import diagonal_hessian
from jaxsqp._method.state import Penalty, Phase, Point, Problem, State
from jaxsqp._options import Options

DRIFT = 10.0  # a row is weighted again when its size has changed by this factor
FIRST_PENALTY = 10.0  # in units of f's slope: enough that the first steps meet the rows
FIRST_RADIUS = 2.0
CURVATURE_MEMORY = 0.1
FLAT = 1e-2  # a row's slope over its violation, below which restoration needs a weaker H


def row_sizes(point: Point) -> Array:
    """How much each row changes when x changes by its own size, or its value if that is more.

    θ lets every row be as violated as the worst, so one far row must not make θ large.
    """
    return jnp.maximum(largest(point.jacobian * point.extent, axis=1), jnp.abs(point.c))


def _restoration_unit(problem: Problem, point: Point) -> Array:
    """1, or less if a violated row is so far away that a step of x's own size barely moves it."""
    slopes, gaps = largest(point.jacobian * point.extent, axis=1), problem.violations(point.c)
    shares = jnp.where((slopes > 0) & (gaps > 0), slopes / (FLAT * gaps), 1)
    return jnp.maximum(jnp.min(shares, initial=1), epsilon(gaps))


def objective_unit(problem: Problem, state: State) -> Array:
    """A typical change in what is being minimised."""
    slope = largest(state.point.gradient * state.point.extent)
    return jnp.where(
        state.progress.phase == Phase.OPTIMISE,
        jnp.where(slope > tiny(slope), slope, 1),
        _restoration_unit(problem, state.point),
    )


def reweigh_rows(problem: Problem, state: State) -> State:
    """Give each row unit size at a restart, and again when its size has drifted far."""
    sizes, weights = row_sizes(state.point), state.memory.weights
    drifted = (sizes * weights > DRIFT) | (sizes * weights < 1 / DRIFT)
    restart, phase = state.progress.restart, state.progress.phase
    # The violation being confirmed as a minimum must keep its meaning.
    free = (restart | drifted) & (sizes > tiny(sizes)) & (phase <= Phase.RESTORE)
    weights = jnp.where(free, 1 / jnp.where(free, sizes, 1), weights)
    violation = largest(problem.violations(state.point.c))
    uniform = problem.theta(state.point.c, weights) / jnp.maximum(violation, tiny(sizes))
    return state.remember(weights=jnp.where(restart & (phase == Phase.SETTLE), uniform, weights))


def restart_model(problem: Problem, state: State, options: Options) -> State:
    """Step 1's H, μ and ν, in the problem's own scale."""
    point = state.point
    restoring = state.progress.phase != Phase.OPTIMISE
    one = jnp.ones_like(point.f)
    unit, extent = one, jnp.ones_like(point.x)
    if options.scaling:
        # If steps in proportion to max(1, |x|) have failed, believe small variables.
        extent = jnp.where(state.progress.failures > 0, state.typical, point.extent)
        unit = objective_unit(problem, state)
    # Restoration starts with a weak H, so that its steps meet the linearised rows.
    stiffness = jnp.where(restoring, 0.1 * unit, unit)
    unit = jnp.where(restoring, 1, unit) * (FIRST_PENALTY if options.scaling else 1)
    return state.remember(
        hessian=diagonal_hessian(stiffness / extent**2),
        penalty=Penalty(options.mu * unit, options.nu * unit),
        radius=FIRST_RADIUS * one,
    )


def measure_sizes(state: State) -> State:
    """Note the sizes at a new point."""
    point, sizes = state.point, state.sizes
    terms = state.objective_weight * jnp.abs(point.gradient)
    terms = jnp.maximum(terms, jnp.abs(state.memory.multipliers) @ jnp.abs(point.jacobian))
    slope = largest(point.gradient * point.extent)
    first = jnp.maximum(jnp.abs(point.f), slope)
    return state._replace(
        sizes=sizes._replace(
            terms=jnp.maximum(sizes.terms, state.objective_weight * terms * state.typical),
            rows=jnp.maximum(sizes.rows, row_sizes(point)),
            slope=jnp.maximum(sizes.slope, slope),
            f=jnp.where(sizes.f > 0, sizes.f, jnp.maximum(first, 1)),
        )
    )


def measure_curvature(state: State, s: Array, y: Array) -> Array:
    """`Memory.curvature` after a step `s` that changed ∇L by `y`.

    A step of rounding size, or across a kink, must not pass for an enormous curvature.
    """
    distance, shortest = largest(s / state.typical), epsilon(s) ** 0.5
    kept = jnp.where(distance > shortest, CURVATURE_MEMORY, 1) * state.memory.curvature
    return jnp.maximum(kept, jnp.abs(y) / jnp.maximum(distance, shortest))
