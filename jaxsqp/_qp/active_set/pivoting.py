"""A dual active-set method that solves a strictly convex QP to rounding.

The multipliers stay non-negative and the dual objective never falls, so any working
set is a valid start, and ties and dependent rows need no perturbation. The first few passes look
for a better start, by swapping every wrong bound at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import entry, epsilon, largest, position, tiny
from jaxsqp._qp.active_set.basis import Basis, admit_all, release_all
from jaxsqp._qp.active_set.whitened import WhitenedQP, both_sides

FEASIBILITY_ROUNDINGS = 8
PIVOT_ROUNDINGS = 256
FORGIVENESS = 4
BOLD_PASSES = 6  # that may do so. More could cycle


class Vertex(NamedTuple):
    """The minimiser with a working set held as equalities, and its multipliers."""

    w: Array
    y: Array
    multipliers: Array
    excess: Array  # by how much each constraint is violated


class _Change(NamedTuple):
    """What to do to the working set next."""

    dual: Array  # non-negative multipliers, on their way to the vertex's
    entering: Array
    single: Array  # one violated constraint is entering, and not a guess
    leaving: Array
    forgiven: Array  # the violation of each constraint that rounding has been seen to cause


class _Search(NamedTuple):
    basis: Basis
    vertex: Vertex
    change: _Change
    passes: Array
    refining: Array
    optimal: Array


def _move_to_vertex(qp: WhitenedQP, basis: Basis, old: Vertex) -> Vertex:
    """One Newton step from residuals taken in w, so that repeating it refines the answer."""
    multipliers = jnp.where(basis.admitted, old.multipliers, 0)
    residual = old.y + (qp.gradient + qp.combine(multipliers)) @ qp.factor
    coordinates = jnp.where(basis.taken, basis.by_slot(old.excess), basis.vectors @ residual)
    dy = -(coordinates @ basis.vectors)
    w = old.w + qp.factor @ dy
    multipliers = multipliers - basis.by_constraint(basis.vectors @ (residual + dy))
    return Vertex(w, old.y + dy, multipliers, qp.apply(w) - qp.limits)


def _first_to_vanish(dual: Array, direction: Array, falling: Array) -> tuple[Array, Array]:
    """A mask of the first multiplier to reach zero along a direction, and the step to there."""
    # The tiny offset breaks ties at zero in favour of the steepest fall.
    steps = jnp.where(falling, (dual + tiny(dual)) / jnp.where(falling, -direction, 1), jnp.inf)
    first = position(steps, lax.reduce_min)
    return jnp.arange(dual.size, dtype=first.dtype) == first, entry(steps, first)


def _drop(basis: Basis, vertex: Vertex, last: _Change, last_excess: Array) -> _Change:
    """Go towards the vertex's multipliers until one vanishes, and drop its constraint."""
    dual = jnp.where(basis.admitted, last.dual, 0)
    direction = vertex.multipliers - dual
    leaving, step = _first_to_vanish(dual, direction, vertex.multipliers < 0)
    # A violated constraint enters with a positive multiplier, unless rounding violated it.
    bounced = leaving & last.entering & last.single
    return _Change(
        dual=jnp.maximum(dual + jnp.minimum(step, 1) * direction, 0),
        entering=jnp.zeros_like(last.entering),
        single=jnp.asarray(False),
        leaving=leaving,
        forgiven=jnp.where(bounced, FORGIVENESS * last_excess, last.forgiven),
    )


def _exchange(
    basis: Basis, coordinates: Array, excess: Array, tolerance: Array, last: _Change
) -> _Change:
    """Let a violated constraint that depends on the working set replace a member."""
    shares = basis.by_constraint(coordinates)
    falling = shares > PIVOT_ROUNDINGS * epsilon(shares) * largest(shares)
    leaving, step = _first_to_vanish(last.dual, -shares, falling)
    rounding = jnp.abs(shares) @ jnp.where(basis.admitted, tolerance, 0)
    exchange = jnp.any(falling) & jnp.any(last.entering & (excess > rounding))
    exchanged = jnp.where(last.entering, step, jnp.maximum(last.dual - step * shares, 0))
    return _Change(
        dual=jnp.where(exchange, exchanged, last.dual),
        entering=last.entering & exchange,
        single=exchange,
        leaving=leaving & exchange,
        forgiven=jnp.where(last.entering & ~exchange, FORGIVENESS * excess, last.forgiven),
    )


def solve_from(qp: WhitenedQP, guess: Array, basis: Basis) -> tuple[Vertex, Array]:
    """The solution and its working set, from a guessed one. `basis` holds part of the guess."""
    size, count, dtype = qp.gradient.size, guess.size, qp.gradient.dtype
    widths = both_sides(jnp.append(jnp.ones(size, dtype), 1 + jnp.abs(qp.rows).sum(axis=1)))
    no, no_one = jnp.asarray(False), jnp.zeros(count, bool)
    index = jnp.arange(count, dtype=jnp.int32)

    def one_pass(search: _Search) -> _Search:
        last = search.change
        basis = release_all(search.basis, last.leaving)
        basis, coordinates = admit_all(basis, last.entering, qp.normal)
        vertex = _move_to_vertex(qp, basis, search.vertex)

        magnitude = jnp.abs(vertex.w)
        terms = both_sides(jnp.append(magnitude, magnitude[0] + jnp.abs(qp.rows) @ magnitude))
        rounding = FEASIBILITY_ROUNDINGS * epsilon(terms) * (terms + jnp.abs(qp.limits))
        tolerance = qp.noise + rounding
        violated = (vertex.excess > jnp.maximum(tolerance, last.forgiven)) & ~basis.admitted
        worst = position(jnp.where(violated, vertex.excess / widths, 0))
        error = largest(basis.by_slot(vertex.excess / widths))
        inexact = error > FEASIBILITY_ROUNDINGS * epsilon(terms) * largest(magnitude)
        dependent = last.single & jnp.any(last.entering & ~basis.admitted)
        refining = inexact & ~(search.refining | dependent)
        negative = jnp.any(vertex.multipliers < 0) & ~(refining | dependent)
        adding = jnp.any(violated) & ~refining
        wrong = qp.is_bound & (violated | (vertex.multipliers < 0))
        bold = (search.passes < BOLD_PASSES) & (jnp.sum(wrong, dtype=jnp.int32) > 1)
        bold &= ~(refining | dependent)

        dual = jnp.where(refining, last.dual, jnp.maximum(vertex.multipliers, 0))
        entering = jnp.where(bold, wrong & violated, adding & (index == worst))
        leaving = bold & wrong & ~violated
        change = lax.switch(
            (negative & ~bold) + 2 * dependent.astype(jnp.int32),
            [
                lambda: _Change(dual, entering, adding & ~bold, leaving, last.forgiven),
                lambda: _drop(basis, vertex, last, search.vertex.excess),
                lambda: _exchange(basis, coordinates, vertex.excess, tolerance, last),
            ],
        )
        changing = negative | adding | dependent
        optimal = ~(refining | changing)
        return _Search(basis, vertex, change, search.passes + changing, refining, optimal)

    origin, zeros = jnp.zeros(size, dtype), jnp.zeros(count, dtype)
    start = _Search(
        basis=basis,
        vertex=Vertex(origin, jnp.zeros_like(basis.vectors[0]), zeros, -qp.limits),
        change=_Change(zeros, guess & jnp.isfinite(qp.limits) & ~basis.admitted, no, no_one, zeros),
        passes=jnp.asarray(0, jnp.int32),
        refining=jnp.asarray(False),
        optimal=jnp.asarray(False),
    )
    # Far more passes than exact arithmetic needs in practice; rounding can cycle.
    n, m, n_eq = qp.original.sizes
    max_passes = 50 + 12 * (n + 1) + jnp.minimum(m + n_eq, 8 * (n + 1))
    end = lax.while_loop(lambda s: ~s.optimal & (s.passes < max_passes), one_pass, start)
    vertex = end.vertex._replace(multipliers=jnp.maximum(end.vertex.multipliers, 0))
    return vertex, end.basis.admitted
