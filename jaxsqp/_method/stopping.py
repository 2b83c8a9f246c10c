"""Step 8's tests: the KKT conditions of the user's own problem, and those of min θ.

A point that passes may be no minimum. The method then leaves it to see, and keeps it meanwhile. It
gives way only to a point that is clearly lower.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, first_true, largest, position, tiny, when
from jaxsqp._method.state import Doubt, Outcome, Point, Scales, Setup, State

NOISE_ROUNDINGS = 4
OUTWEIGHS = 4.0  # how far a constraint's force must exceed f's slope, to be suspect
VALLEY_JUMP = 0.1  # of the widest scale that each variable has had
ROUNDINGS = 4
STALLED_ROUNDINGS = 16
PAST = 1e-3  # the share of a size met earlier that still sets a tolerance
SHARED = 1e-3  # the share of the other variables' scale that each one may use
SHORT_STEP = 1e-3  # relative to the variables' scales, and well below a jump
HUGE = {"float64": 1e20, "float32": 1e12}


def _may_touch(setup: Setup, state: State, found: Outcome, terms: Array) -> Array:
    """Whether constraints may be tangent close by, in which case they do not block the way.

    Curves with multipliers λ that miss each other by a gap c can hide a fall of about λ²c in f.
    """
    point, scales, tol = state.point, state.scales, setup.tolerances.tol
    scale, of_rows = scales.variables, jnp.abs(found.multipliers)
    of_bounds = jnp.minimum(jnp.abs(found.bound_multipliers), terms)
    of_bounds = jnp.where(setup.lower < setup.upper, of_bounds, 0)
    pushes = jnp.where(setup.sizes.is_eq(point.c), 0, of_rows * scales.row_slopes)
    force = largest(jnp.append(pushes, of_bounds * scale))
    slopes = point.balanced_slopes(terms) * scale
    slope = largest(slopes)
    gaps = of_rows * (jnp.abs(point.c) + point.row_change(point.rounding(scale, 1)))
    room = jnp.minimum(point.x - setup.lower, setup.upper - point.x)
    gap = largest(jnp.append(gaps, jnp.where(of_bounds > 0, of_bounds * room, 0)))
    return (force > OUTWEIGHS * slope) & (force / slope * gap > OUTWEIGHS * tol * jnp.sum(slopes))


def _noise_in_f(point: Point, scales: Scales, multipliers: Array, residual: Array) -> Array:
    """By how much f may differ between two points that are both a minimum, but for rounding."""
    of_x = jnp.abs(point.gradient) @ point.rounding(scales.variables, 1)
    # Where no curvature is known, a slope is followed only as far as the variable's scale.
    stiffness = jnp.maximum(scales.curvature, jnp.abs(residual) + tiny(residual))
    unspent = residual**2 * scales.variables / stiffness
    of_f = epsilon(residual) * jnp.abs(point.f) + scales.jitter
    of_rows = jnp.abs(multipliers) @ jnp.abs(point.c)
    return NOISE_ROUNDINGS * (of_f + of_x + jnp.sum(unspent) + of_rows)


def is_better(one: Outcome, other: Outcome) -> Array:
    """Whether one point is clearly better than the other: feasible first, and then lower."""
    margin = epsilon(other.f) ** 0.5
    # Beside a cusp, a violation within the tolerance can buy a visible fall in f.
    bought = jnp.where(one.optimal, 0, jnp.sum(jnp.abs(other.multipliers)) * one.violation)
    unclear = other.noise + one.noise + bought
    unclear = jnp.where(other.doubt == Doubt.NONE, margin * jnp.abs(other.f), unclear)
    closer = one.violation < (1 - margin) * other.violation
    return jnp.where(
        other.feasible, one.feasible & (one.f < other.f - unclear), one.feasible | closer
    )


def is_new(here: Outcome, saved: Outcome) -> Array:
    """Whether this is a KKT point, and not merely the way back to one that was left."""
    return here.optimal & (~saved.optimal | is_better(here, saved))


def is_upheld(saved: Outcome, here: Outcome, interrupted: Array) -> Array:
    """Whether a KKT point stands, when leaving it has led no lower than `here`.

    A valley too narrow for the dtype passes for a minimum all along, with a different f each time.
    """
    same = here.feasible & (here.f - saved.f <= saved.noise + here.noise)
    elsewhere = here.optimal & (here.doubt != Doubt.ROUNDING)
    settled = ~interrupted & ((saved.doubt != Doubt.ROUNDING) | same | elsewhere)
    return saved.optimal & ((saved.doubt == Doubt.NONE) | settled)


class Verdict(NamedTuple):
    """What holds at the current point."""

    outcome: Outcome
    feasible: Array
    level: Array  # while restoring, x is a first-order minimum of the violation
    diverged: Array
    error: Array  # the worst residual over its tolerance


def _worst(values: Array, limits: Array) -> Array:
    return largest(values / jnp.maximum(limits, tiny(values) ** 1.5))


def _row_rounding(point: Point, scale: Array, stalled: Array) -> Array:
    """After a stall, a variable near zero is taken to round as if it were of its scale."""
    coarse = epsilon(scale) * (jnp.abs(point.x) + (STALLED_ROUNDINGS - 1) * scale)
    return point.row_change(jnp.where(stalled, coarse, point.rounding(scale, ROUNDINGS)))


def _gradient_limits(setup: Setup, state: State, terms: Array, stalled: Array) -> Array:
    """At most tol·max(1, |∇f|) plus rounding, and less wherever the problem is small.

    Each entry is judged against its own gradient and curvature, so a tiny objective, or a
    huge gradient held by a bound, hides nothing. Only after a stall do the entries share
    one scale, and allow for what rounding x does to the gradient.
    """
    point, scales, tolerances = state.point, state.scales, setup.tolerances
    scale, curvature, eps = scales.variables, scales.curvature, epsilon(terms)
    slopes = jnp.abs(point.gradient)
    ceiling = jnp.maximum(largest(slopes), 1)
    rounding = eps * jnp.where(stalled, STALLED_ROUNDINGS, ROUNDINGS) * terms
    blur = eps * (STALLED_ROUNDINGS + largest(point.x / scale))
    noise = blur * curvature + tolerances.gradient_noise * jnp.abs(point.f) / scale
    # A gradient that is noisier than this certifies nothing.
    most = eps ** (1 / 3) * jnp.maximum(slopes, curvature)
    rounding = jnp.minimum(rounding + jnp.where(stalled, noise, 0), largest(most * scale) / scale)
    if not setup.options.scaling:
        return tolerances.tol * ceiling + rounding
    # A poor start must not excuse a gradient that a large variable turns into a large gain.
    local = jnp.maximum(curvature, jnp.minimum(PAST * scales.terms, 1 / jnp.maximum(scale, 1)))
    present = largest(jnp.maximum(slopes, curvature) * scale) / scale
    local = jnp.maximum(slopes, jnp.minimum(jnp.maximum(local, SHARED * present), 1))
    shared = jnp.maximum(present, PAST * largest(scales.terms * scale) / scale)
    return tolerances.tol * jnp.where(stalled, jnp.minimum(shared, ceiling), local) + rounding


def is_remote(x: Array, scales: Scales) -> Array:
    """Whether x has grown so much since the start that its rounding can hide a plain violation."""
    return largest(x) > epsilon(x) ** -0.5 * jnp.maximum(scales.start, 1)


def _has_diverged(setup: Setup, point: Point, scales: Scales) -> Array:
    huge = HUGE[point.x.dtype.name]
    open_side = jnp.isinf(jnp.where(point.x > 0, setup.upper, setup.lower))
    far = largest(jnp.where(open_side, point.x, 0)) > huge * jnp.sqrt(jnp.maximum(scales.start, 1))
    # In a closed box only a pole is unbounded, and exp(x) can be large without one.
    depth = jnp.where(jnp.any(open_side), huge, 1 / tiny(point.x))
    return far | (point.f / jnp.maximum(scales.f, 1) < -depth)


def judge(setup: Setup, state: State) -> Verdict:
    """Test a point with the multipliers of the QP solved there."""
    point, merit, step, scales = state.point, state.merit, state.step, state.scales
    multipliers, tolerances = state.duals.multipliers, setup.tolerances
    stalled = state.stall.probed & (state.stall.failures > 0)
    scale, optimising, eps = scales.variables, merit.optimising, epsilon(point.x)
    violations, rounding = setup.violations(point.c), _row_rounding(point, scale, stalled)
    past = jnp.where(stalled, 1, PAST) * scales.rows
    size = jnp.maximum(point.row_sizes(scales.row_slopes), past)
    row_limits = tolerances.feasibility_tol * (jnp.minimum(size, 1) if setup.options.scaling else 1)
    violation = _worst(violations, jnp.maximum(row_limits, rounding))

    # Where ∇f vanishes, zero multipliers are exact and the QP's only come close.
    multipliers = jnp.where(optimising & jnp.all(point.gradient == 0), 0, multipliers)
    pull = point.lagrangian_gradient(merit.objective_weight, multipliers)
    terms = point.row_terms(multipliers)
    limits = _gradient_limits(setup, state, terms, stalled)
    # A bound holds a variable if going all the way to it would gain next to nothing.
    room = jnp.where(pull > 0, point.x - setup.lower, setup.upper - point.x)
    held = room <= jnp.maximum(eps * jnp.abs(point.x), tolerances.tol * jnp.minimum(scale, 1))
    residual = jnp.where(held, 0, pull)
    gaps = jnp.abs(multipliers) * jnp.maximum(jnp.abs(point.c) - ROUNDINGS * rounding, 0)
    gap_limit = largest(jnp.where(setup.sizes.is_variable(scale), limits * scale, 0))
    error = jnp.maximum(jnp.maximum(_worst(residual, limits), _worst(gaps, gap_limit)), violation)
    # Multipliers so large that their terms swamp a free variable's gradient prove nothing. A bound
    # can take up more, but not so much that no one could find them again from x.
    cancellation = jnp.where(held, eps**0.75 * terms, eps ** (2 / 3) * terms)
    cancellation = jnp.where(setup.lower < setup.upper, cancellation, 0)
    resolved = largest(cancellation) <= jnp.maximum(largest(point.gradient), 1)

    # While restoring, the gradient is that of the penalty alone.
    theta, left = merit.theta(setup, point.c), largest(residual * scale)
    slope = jnp.maximum(left / merit.slope(theta), theta - step.zeta)
    # A row that is very far away looks level too, so the QP's step must be short. The exception
    # is a flat valley of the violation, where the rows' slopes are not small, but cancel.
    cancel = left < tolerances.tol * largest(terms * scale)
    level = (slope <= tolerances.tol * theta) & (cancel | (largest(step.p / scale) < SHORT_STEP))
    level |= stalled & (slope <= jnp.sqrt(tolerances.tol) * jnp.maximum(theta, 1))

    feasible, worst = violation <= 1, largest(violations)
    # Far out, rounding hides any violation. Only the rows themselves may lead some way there.
    credible = largest(point.x) < 1e3 * jnp.maximum(scales.start, 1)
    credible |= ~optimising & ~is_remote(point.x, scales)
    outcome = Outcome(
        x=point.x,
        f=point.f,
        gradient=point.gradient,
        multipliers=multipliers,
        bound_multipliers=jnp.where(held, -pull, 0),
        violation=worst,
        stationarity=largest(residual),
        worst_row=position(jnp.pad(violations, (0, 1))),
        feasible=feasible & (credible | (worst <= tolerances.feasibility_tol)),
        optimal=optimising & (error <= 1) & resolved,
        doubt=jnp.int32(Doubt.NONE),
        noise=_noise_in_f(point, scales, multipliers, residual),
    )

    def doubt(_: Array) -> Array:
        promised = tolerances.tol * jnp.maximum(largest(point.gradient), 1)
        # Beside other slopes, an exact 0 may be chance, and hide what one rounding of x does to it.
        exact_zero = ~held & (pull == 0) & (outcome.stationarity > 0)
        hidden = scales.curvature * point.rounding(scale, 1) / scale
        excused = jnp.where(exact_zero, hidden, stalled * jnp.abs(residual))
        excused = jnp.where(excused > promised, excused, 0)
        return first_true(
            (VALLEY_JUMP * largest(excused * scales.widest) > outcome.noise, Doubt.ROUNDING),
            (_may_touch(setup, state, outcome, terms), Doubt.FRITZ_JOHN),
            otherwise=outcome.doubt,
        )

    return Verdict(
        outcome=outcome._replace(doubt=when(outcome.optimal, doubt, outcome.doubt)),
        feasible=feasible,
        level=~optimising & ~feasible & level,
        diverged=optimising & _has_diverged(setup, point, scales),
        error=jnp.where(optimising, error, slope / jnp.maximum(theta, tiny(theta))),
    )
