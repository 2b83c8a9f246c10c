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
PAST = 1e-2  # of its peak, up to 1, that a row's size keeps if it vanishes, as x·y does at 0
DRIFT = 10.0  # a row is weighted again when its size has changed by this factor
FIRST_PENALTY = 10.0  # in units of f's slope: enough that the first steps meet the rows
FLAT = 1e-2  # a row's slope over its violation, below which restoration needs a weaker H


def guess_scales(x: Array, rows: int) -> Scales:
    """The scales before anything is known: |x| if it is small, and otherwise 1."""
    size, zero = jnp.abs(x), jnp.zeros((), x.dtype)
    # What an earlier calculation left in place of a zero says nothing of a scale.
    is_zero = size <= epsilon(x) ** 0.75 * jnp.minimum(largest(x), 1)
    scale = jnp.where(is_zero, 1, jnp.minimum(size, 1))
    scale = jnp.maximum(scale, RESOLUTION * epsilon(x) * size)
    per_row = jnp.zeros(rows, x.dtype)
    return Scales(scale, scale, per_row, per_row, zero, zero, largest(x), guessed=jnp.asarray(True))


def first_scales(point: Point, guess: Scales) -> Scales:
    """Widen each guess until moving that far would change some function by its whole size."""
    cautious = guess.variables
    of_f = jnp.maximum(jnp.abs(point.f), largest(point.gradient * cautious))
    of_rows = jnp.maximum(point.row_sizes(cautious), tiny(of_f))
    rates = jnp.abs(point.gradient) / jnp.maximum(of_f, tiny(of_f))
    rates = jnp.maximum(rates, point.jacobian.column_sizes(1 / of_rows))
    scale = jnp.clip(LENIENCY / rates, cautious, jnp.maximum(jnp.abs(point.x), 1))
    # A guess above 1 only reflects the rounding of x, and says nothing of f's size.
    size = jnp.maximum(jnp.abs(point.f), largest(point.gradient * jnp.minimum(cautious, 1)))
    return guess._replace(variables=scale, widest=scale, f=size, guessed=size == 0)


def after_step(state: State, scales: Scales, point: Point, s: Array, y: Array) -> Scales:
    """The scales at a point, after a step `s` that changed ∇L by `y`."""
    old, eps, size = scales.variables, epsilon(s), jnp.abs(point.x)
    widest = jnp.minimum(jnp.maximum(scales.widest, 2 * jnp.abs(s)), jnp.maximum(size, 1))
    scale = jnp.minimum(widest, 2 * jnp.maximum(old, jnp.abs(s)))
    # By Cauchy and Schwarz, L curves by at least yⱼ² / sᵀy in variable j.
    work = jnp.abs(s) @ jnp.abs(y)
    of_l = jnp.abs(point.f).clip(scales.f) + largest(state.duals.multipliers * scales.rows)
    reach = LENIENCY * jnp.sqrt(of_l) * jnp.sqrt(work) / jnp.abs(y)
    most = jnp.abs(point.f).clip(1) / (eps * jnp.abs(point.gradient))  # or f is lost in its slope
    reach = jnp.where(state.merit.optimising & (reach > 0), jnp.minimum(reach, most), jnp.inf)
    scale = jnp.maximum(jnp.minimum(scale, reach), RESOLUTION * eps * size)
    peaks = jnp.maximum(scales.row_peaks, rows := point.row_sizes(scale))
    rows = jnp.maximum(rows, jnp.minimum(PAST * peaks, 1))
    slope = jnp.maximum(scales.slope, largest(point.gradient * scale))
    return scales._replace(variables=scale, widest=widest, rows=rows, row_peaks=peaks, slope=slope)


def reweigh(setup: Setup, state: State, restart: Array) -> Merit:
    """Give each row unit size at a restart, and again when its size has drifted far."""
    merit, point, sizes = state.merit, state.point, state.scales.rows
    weights, phase = merit.row_weights, merit.phase
    # Under a ceiling, a growing violation must show as one.
    grown = (sizes * weights > DRIFT) & jnp.isinf(state.runaway.ceiling)
    # The violation being confirmed as a minimum must keep its meaning.
    free = (restart | grown | (sizes * weights < 1 / DRIFT)) & (phase <= Phase.RESTORE)
    merit = merit._replace(row_weights=jnp.where(free & (sizes > tiny(sizes)), 1 / sizes, weights))
    violation = jnp.maximum(largest(setup.violations(point.c)), tiny(sizes))
    uniform, settling = merit.theta(setup, point.c) / violation, restart & (phase == Phase.SETTLE)
    return merit._replace(row_weights=jnp.where(settling, uniform, merit.row_weights))


def first_values(setup: Setup, state: State) -> tuple[Array, Array]:
    """Step 1's H, and the unit of its μ and ν, in proportion to f's slope."""
    point, scales, optimising = state.point, state.scales, state.merit.optimising
    if not setup.options.scaling:
        return jnp.ones_like(point.x), jnp.ones_like(point.f)
    slope = largest(point.gradient * scales.variables)
    slope = jnp.where(slope > tiny(slope) ** 1.5, slope, 1)
    # Restoration starts with a weak H, so that its steps meet even a very distant row.
    slopes, gaps = point.jacobian.row_sizes(scales.variables), setup.violations(point.c)
    shares = jnp.where((slopes > 0) & (gaps > 0), slopes / (FLAT * gaps), 1)
    weak = 0.1 * jnp.maximum(jnp.min(shares, initial=1), epsilon(gaps))
    stiffness = jnp.where(optimising, slope, weak)
    return stiffness / scales.variables**2, FIRST_PENALTY * jnp.where(optimising, slope, 1)
