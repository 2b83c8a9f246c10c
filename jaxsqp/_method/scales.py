"""The sizes met so far, by which a solve is freed of the units of f, the rows and the variables.

|x| only caps a variable's scale. A timestamp is large, and yet a second may change everything.
With H = I, μ = 1 and unweighted rows, a tiny f would look solved, and a large row hide the others.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, largest, tiny
from jaxsqp._method.state import Merit, Phase, Point, Scales, Setup, State

LENIENCY = 10.0  # a scale may be this many times what the functions suggest
RESOLUTION = 100  # and at least this many roundings of x
CURVATURE_MEMORY = 0.1
PROBE_DOUBT = 100.0  # how far a probe may fall short of a curvature, by cancellation
DRIFT = 10.0  # a row is weighted again when its size has changed by this factor
VANISHING = 1e-2  # the share of its largest size below which a row is weighted no further
FIRST_PENALTY = 10.0  # in units of f's slope: enough that the first steps meet the rows
FLAT = 1e-2  # a row's slope over its violation, below which restoration needs a weaker H


def guess_scales(x: Array, rows: int) -> Scales:
    """The scales before anything is known: |x| if it is small, and otherwise 1."""
    size, zero = jnp.abs(x), jnp.zeros((), x.dtype)
    # What an earlier calculation left in place of a zero says nothing of a scale.
    is_zero = size <= epsilon(x) ** 0.75 * jnp.minimum(largest(x), 1)
    scale = jnp.where(is_zero, 1, jnp.minimum(size, 1))
    scale = jnp.maximum(scale, RESOLUTION * epsilon(x) * size)
    per_variable, per_row = jnp.zeros_like(x), jnp.zeros(rows, x.dtype)
    return Scales(
        variables=scale,
        widest=scale,
        curvature=per_variable,
        terms=per_variable,
        row_slopes=per_row,
        rows=per_row,
        slope=zero,
        f=zero,
        start=largest(x),
        guessed=jnp.asarray(True),
        hidden=zero,
        jitter=zero,
    )


def first_scales(point: Point, guess: Scales) -> Scales:
    """Widen each guess until moving that far would change some function by its whole size."""
    cautious = guess.variables
    of_f = jnp.maximum(jnp.abs(point.f), largest(point.gradient * cautious))
    of_rows = jnp.maximum(point.row_sizes(point.jacobian.row_sizes(cautious)), tiny(of_f))
    rates = jnp.abs(point.gradient) / jnp.maximum(of_f, tiny(of_f))
    rates = jnp.maximum(rates, point.jacobian.column_sizes(1 / of_rows))
    scale = jnp.clip(LENIENCY / rates, cautious, jnp.maximum(jnp.abs(point.x), 1))
    # A guess above 1 only reflects the rounding of x, and says nothing of f's size.
    size = jnp.maximum(jnp.abs(point.f), largest(point.gradient * jnp.minimum(cautious, 1)))
    return guess._replace(variables=scale, widest=scale, f=size, guessed=size == 0)


def after_step(
    scales: Scales, point: Point, s: Array, y: Array, optimising: Array, probing: Array
) -> Scales:
    """The scales at a point, after a step `s` that changed ∇L by `y`."""
    old, eps, size = scales.variables, epsilon(s), jnp.abs(point.x)
    widest = jnp.minimum(jnp.maximum(scales.widest, 2 * jnp.abs(s)), jnp.maximum(size, 1))
    scale = jnp.minimum(widest, 2 * jnp.maximum(old, jnp.abs(s)))
    # By Cauchy and Schwarz, L curves by at least yⱼ² / sᵀy in variable j.
    work = jnp.abs(s) @ jnp.abs(y)
    reach = jnp.sqrt(jnp.maximum(scales.f, jnp.abs(point.f))) * jnp.sqrt(work) / jnp.abs(y)
    reach = jnp.where(optimising & (reach > 0), LENIENCY * reach, jnp.inf)
    scale = jnp.maximum(jnp.minimum(scale, reach), RESOLUTION * eps * size)

    # A step of rounding size, or across a kink, must not pass for an enormous curvature.
    distance, shortest = largest(s / scale), eps**0.5
    shrinkage = jnp.maximum(largest(old / scale), 1)
    kept = jnp.where(distance > shortest, CURVATURE_MEMORY, 1) / shrinkage
    measured = jnp.abs(y) / jnp.maximum(distance, shortest)
    # A probe moves every variable, so it exposes a curvature that only old multipliers gave.
    most = jnp.where(probing & (distance > 0), PROBE_DOUBT * measured, jnp.inf)
    curvature = jnp.clip(kept * scales.curvature, measured, most)
    hidden = jnp.where(probing, curvature @ scale, scales.hidden)
    return scales._replace(variables=scale, widest=widest, curvature=curvature, hidden=hidden)


def with_jitter(scales: Scales, old: Point, new: Point, s: Array) -> Scales:
    """Along a short step the slopes give the change in f exactly, so any misfit is noise."""
    misfit = jnp.abs(new.f - old.f - (old.gradient + new.gradient) @ s / 2)
    # A step that climbs far meets the noise of another, larger f.
    climb = jnp.abs(new.gradient - old.gradient) @ jnp.abs(s)
    misfit = jnp.where(climb <= jnp.maximum(jnp.abs(old.f), LENIENCY * misfit), misfit, 0)
    reach = largest(s / scales.variables)
    jitter = jnp.where(reach < epsilon(s) ** (1 / 3), jnp.maximum(scales.jitter, misfit), 0)
    return scales._replace(jitter=jnp.where(reach > 0, jitter, scales.jitter))


def at_point(scales: Scales, point: Point, row_terms: Array, objective_weight: Array) -> Scales:
    """Note the sizes at a new point."""
    terms = objective_weight * jnp.maximum(row_terms, jnp.abs(point.gradient))
    row_slopes = point.jacobian.row_sizes(scales.variables)
    return scales._replace(
        terms=jnp.maximum(scales.terms, terms),
        row_slopes=row_slopes,
        rows=jnp.maximum(scales.rows, point.row_sizes(row_slopes)),
        slope=jnp.maximum(scales.slope, largest(point.gradient * scales.variables)),
    )


def reweigh(setup: Setup, state: State, restart: Array) -> Merit:
    """Give each row unit size at a restart, and again when its size has drifted far."""
    merit, point, scales, phase = state.merit, state.point, state.scales, state.merit.phase
    # A row whose gradient vanishes, as x·y = 0 does at the origin, must not grow ever heavier.
    least = jnp.minimum(VANISHING * scales.rows, 1)
    sizes, weights = jnp.maximum(point.row_sizes(scales.row_slopes), least), merit.row_weights
    # Under a ceiling, a growing violation must show as one.
    grown = (sizes * weights > DRIFT) & jnp.isinf(state.runaway.ceiling)
    # The violation being confirmed as a minimum must keep its meaning.
    free = (restart | grown | (sizes * weights < 1 / DRIFT)) & (phase <= Phase.RESTORE)
    merit = merit._replace(row_weights=jnp.where(free & (sizes > tiny(sizes)), 1 / sizes, weights))
    violation = jnp.maximum(largest(setup.violations(point.c)), tiny(sizes))
    uniform, settling = merit.theta(setup, point.c) / violation, restart & (phase == Phase.SETTLE)
    return merit._replace(row_weights=jnp.where(settling, uniform, merit.row_weights))


def first_values(setup: Setup, state: State, gradient: Array) -> tuple[Array, Array]:
    """Step 1's H, and the unit of its μ and ν, in proportion to f's slope along `gradient`."""
    point, scales, optimising = state.point, state.scales, state.merit.optimising
    if not setup.options.scaling:
        return jnp.ones_like(point.x), jnp.ones_like(point.f)
    slope = largest(gradient * scales.variables)
    slope = jnp.where(slope > tiny(slope), slope, 1)
    # Restoration starts with a weak H, so that its steps meet even a very distant row.
    slopes, gaps = scales.row_slopes, setup.violations(point.c)
    shares = jnp.where((slopes > 0) & (gaps > 0), slopes / (FLAT * gaps), 1)
    weak = 0.1 * jnp.maximum(jnp.min(shares, initial=1), epsilon(gaps))
    stiffness = jnp.where(optimising, slope, weak)
    return stiffness / scales.variables**2, FIRST_PENALTY * jnp.where(optimising, slope, 1)
