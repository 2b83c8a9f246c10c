"""One wide step towards a QP's solution, and the choice of the next.

An active-set step holds the guessed constraints, then swaps every wrong guess at once.
It is exact when the guess is right, and it can cycle. So when the wrong guesses stop
getting fewer, interior-point steps take over, which need no guess.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import all_finite, epsilon, repeat, select
from jaxsqp._linalg.systems import Factorise
from jaxsqp._problem.jaxprs import restricted
from jaxsqp._qp.linf import LinfQP
from jaxsqp._qp.osqp import BoxQP, admm_step
from jaxsqp._qp.wide.accuracy import assess
from jaxsqp._qp.wide.iterate import Iterate, completed, equalities, give, inside
from jaxsqp._qp.wide.newton import Geometry, added_diagonal, factorise, gradient_at

MOST_STEPS = 80
MOST_GUESSES = 12
PATIENCE = 2  # active-set steps that may fail to lessen the wrong guesses
BLOCKED = 0.1  # the share of an interior-point step below which it is a setback
MOST_BLOCKED = 6  # such steps in a row, after which ζ = 0 is taken to be out of reach
TO_BOUNDARY = 0.995
SHIFT_GROWTH = 4.0
LEAST_CENTRING = 0.05
WORTH_TAKING = 0.1  # the share of θ that a blocked step must remove


class _Direction(NamedTuple):
    w: Array
    multipliers: Array
    excess: Array
    target: Array  # for each product of a slack and its multiplier
    predicted: Array  # the constraints that the first solve drove towards holding


def _reach(changes: Array, counted: Array) -> Array:
    """The longest step, up to 1, in which no relative change passes −1."""
    return 1 / jnp.max(jnp.where(counted, -changes, 0), initial=1)


def _towards(start: Array, end: Array, share: Array) -> Array:
    """Exactly `end` for a full step, and free of its rounding for a short one."""
    return (1 - share) * start + share * end


def _canonical(qp: LinfQP, multipliers: Array, tied: Array) -> Array:
    """While ζ = 0 an equality is held on both sides, and only the difference means anything."""
    if not qp.n_eq:
        return multipliers
    others, sides = jnp.split(multipliers, [multipliers.size - 2 * qp.n_eq])
    common = jnp.where(tied, jnp.min(sides.reshape(2, -1), axis=0), 0)
    others = others + jnp.where(jnp.arange(others.size) == 0, 2 * jnp.sum(common), 0)
    return jnp.concatenate([others, sides - jnp.tile(common, 2)])


def _box_osqp(
    qp: LinfQP, shape: Geometry, at: Iterate, rho: Array, solve: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """w, the multipliers and the working set after a step of BoxOSQP that is stiff where held."""
    origin = jnp.zeros_like(at.w)
    linear, tied = gradient_at(qp, origin[0], origin), equalities(qp, shape, at.held[0])
    noise = jnp.where(at.held, 0, qp.per_constraint(origin, qp.noise))
    box = BoxQP(
        linear=linear,
        hessian=lambda w: gradient_at(qp, origin[0], w) - linear,
        rows=qp.apply,
        lower=jnp.where(tied, shape.limits, -jnp.inf),
        upper=jnp.where(shape.present, shape.limits + noise, jnp.inf),
    )
    start = (jnp.where(at.held, own, 0) for own in (shape.limits, at.multipliers))
    # BoxOSQP's own branches are dead here. Dropped, they cannot keep an accelerator's host waiting.
    traced = jax.make_jaxpr(lambda: admm_step(box, rho, solve, *start))()
    w, multipliers = jax.core.eval_jaxpr(restricted(traced.jaxpr, slice(None)), traced.consts)
    return (
        w,
        multipliers,
        completed(qp, shape, _canonical(qp, multipliers, at.held[0]) > 0, at.firm),
    )


def _direction(
    qp: LinfQP,
    shape: Geometry,
    system: Factorise,
    at: Iterate,
    barrier: Array,
    rigid: Array,
    least_centring: float,
    use_osqp: bool,
) -> tuple[_Direction, Array]:
    """Mehrotra's predictor and corrector, or the polish of a working set, and BoxOSQP's set.

    Each solve also refines the one before.
    """
    z, s = jnp.where(barrier, at.multipliers, 1), at.slacks
    d = 1 / (jnp.where(barrier, s / z, jnp.where(rigid, 0, jnp.inf)) + give(qp, shape, at))
    added = added_diagonal(qp, shape, at.shift)
    solve, count = factorise(qp, system, d, added), jnp.maximum(jnp.sum(barrier), 1)
    before = jnp.sum(jnp.where(barrier, s * z, 0))

    def refine(number: Array, last: _Direction) -> _Direction:
        slack = jnp.where(barrier, (last.target - s * (last.multipliers - z)) / z, 0)
        pushed = last.multipliers + d * (last.excess + slack)
        dw = -solve(gradient_at(qp, added, last.w) + qp.combine(pushed))
        moved = qp.apply(dw)
        multipliers = pushed + d * moved
        dz = multipliers - z
        ds = -s - s * dz / z
        reach = _reach(jnp.minimum(ds / s, dz / z), barrier)
        after = jnp.sum(jnp.where(barrier, (s + reach * ds) * (z + reach * dz), 0))
        centring = jnp.maximum((after / before) ** 3, least_centring)
        target = centring * before / count - reach * ds * dz
        return _Direction(
            w=last.w + dw,
            multipliers=multipliers,
            excess=last.excess + moved,
            target=jnp.where(number == 0, target, last.target),
            predicted=jnp.where(number == 0, ds / s < dz / z, last.predicted),
        )

    w, start, proposed = at.w, jnp.where(d > 0, at.multipliers, 0), at.held
    if use_osqp:
        *answer, proposed = _box_osqp(qp, shape, at, d, solve)
        w, start = select(at.interior, [w, start], [answer[0], jnp.where(d > 0, answer[1], 0)])
    first = _Direction(w, start, qp.apply(w) - shape.limits, jnp.zeros_like(s), at.held)
    return repeat(2 if s.dtype == jnp.float64 else 3, refine, first), proposed


def step(
    qp: LinfQP,
    shape: Geometry,
    system: Factorise,
    guess: Array,
    loose: bool,
    use_osqp: bool,
    at: Iterate,
) -> Iterate:
    """One factorisation. `guess` has the multipliers that the QP began with."""
    always = equalities(qp, shape, at.firm)
    barrier, rigid = at.interior & shape.present & ~always, jnp.where(at.interior, always, at.held)
    centring = LEAST_CENTRING if loose else 0
    found, proposed = _direction(qp, shape, system, at, barrier, rigid, centring, use_osqp)
    z, s = jnp.where(barrier, at.multipliers, 1), at.slacks
    dz = found.multipliers - at.multipliers
    ds = (found.target - s * dz) / z - s
    of_s, of_z = ds / s / TO_BOUNDARY, dz / z / TO_BOUNDARY
    # Unequal steps get further, but only equal ones are sure to shrink every residual.
    reach = _reach(jnp.where(at.firm, of_s, jnp.minimum(of_s, of_z)), barrier)
    dual = jnp.where(at.firm, _reach(of_z, barrier), reach) if loose else reach
    predicted = completed(qp, shape, found.predicted, at.firm)
    moved = at._replace(
        w=_towards(at.w, found.w, reach),
        multipliers=_canonical(qp, _towards(at.multipliers, found.multipliers, dual), rigid[0]),
        slacks=jnp.where(barrier, s + reach * ds, 1),
        held=jnp.where(at.interior, predicted, at.held),
    )
    solved, uphill, violated, curvature, gain = assess(qp, shape, moved, loose)

    kept = jnp.where(at.held, moved.multipliers > 0, violated)
    # BoxOSQP's set comes first. The polish corrects it only once BoxOSQP is content with it.
    kept = jnp.where(~solved & jnp.any(proposed != at.held), proposed, kept)
    held = jnp.where(at.interior, predicted, completed(qp, shape, kept, at.firm))
    wrong = jnp.sum(held != at.held, dtype=at.wrong.dtype)
    blocked = (at.setbacks + 1) * (reach < BLOCKED)
    setbacks = jnp.where(at.interior, blocked, at.setbacks + (wrong >= at.wrong))
    cycling = ~solved & ((setbacks >= PATIENCE) | (at.steps >= MOST_GUESSES))
    stuck = enough = jnp.asarray(False)
    if loose:
        # If ζ = 0 is out of reach, the way towards it may still be a good step.
        stuck = ~solved & at.interior & at.firm & (setbacks >= PATIENCE)
        left = qp.violation(jnp.clip(moved.w[1:], qp.lower, qp.upper))
        enough = stuck & (left < (1 - WORTH_TAKING) * shape.theta)
        stuck &= ~enough & (setbacks >= MOST_BLOCKED)
    moved = moved._replace(
        held=held,
        firm=at.firm & ~stuck,
        wrong=jnp.minimum(wrong, at.wrong),
        setbacks=setbacks,
        curvature=curvature,
        gain=jnp.where(solved | at.interior, gain, at.gain),
        solved=solved & ~uphill,
        finished=enough,
    )
    restart = jnp.where(at.interior, (solved & uphill) | stuck, cycling)
    restarted = inside(qp, shape, moved, guess, moved.firm & (at.gain > 0))
    failed = ~all_finite(found.w, found.multipliers)
    moved = select(failed, at, select(restart, restarted, moved))

    least = epsilon(s) ** 0.5 * shape.stiffness
    growth = jnp.where(at.likely_shift > least, SHIFT_GROWTH, SHIFT_GROWTH**2)
    shifted = jnp.maximum(growth * at.shift, jnp.maximum(at.likely_shift, 100 * least))
    return moved._replace(
        shift=jnp.where(failed | (solved & uphill), shifted, at.shift),
        nonconvex=at.nonconvex | (failed & (at.shift > 10 * least)),
        steps=at.steps + 1,
        finished=moved.solved | moved.finished | (at.steps >= MOST_STEPS),
    )
