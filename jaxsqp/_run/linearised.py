"""The linearised KKT conditions at a solution: which constraints hold, and how to solve them.

The unknowns are the change in x, and those in the signed multipliers of the bounds and of
the rows. A constraint that is not active has the equation "no change".
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import Map, epsilon, finite, largest, length, repeat, tiny
from jaxsqp._kernels import BATCH_KERNEL, in_turn, streamlined
from jaxsqp._linalg.iterative import conjugate_gradients, refine
from jaxsqp._linalg.kkt import factorise, holding, is_strict, project
from jaxsqp._linalg.matrices import Jacobian, Products, Tiny
from jaxsqp._method.state import Point
from jaxsqp._method.stopping import STALLED_ROUNDINGS
from jaxsqp._problem.derivatives import product_rounding
from jaxsqp._problem.flat import Data, Problem
from jaxsqp._run.solver import Solver
from jaxsqp._traces import with_closure

WEAKEST = 1e-5  # a multiplier above this share of its scale is never taken for zero
BALANCING_PASSES = 12
REWEIGHTINGS = 6
LARGEST_STORED = 1000  # variables, for a dense Hessian
TINY = 64  # unknowns, below which leaving a kernel for LAPACK costs more than the arithmetic
PROBES = 8  # of a Hessian that is not stored


class Differentiable(NamedTuple):
    """The part of an answer that has derivatives."""

    x: Array
    f: Array
    multipliers: Array
    lower: Array  # the multipliers of the bounds
    upper: Array

    @property
    def weights(self) -> Array:
        """Of f and the rows, in the Lagrangian."""
        return jnp.append(jnp.ones_like(self.f), self.multipliers)

    def is_upper(self, problem: Problem) -> Array:
        """Whether that is the bound that may hold each variable."""
        return (self.upper > 0) | (problem.upper - self.x < self.x - problem.lower)


def hessian_product(problem: Problem, at: Differentiable) -> Map:
    """The Hessian's product. A variable that a bound holds may have infinite curvature."""

    @jax.jit  # it is used in many places, and can be slow to trace
    def product(vector: Array) -> Array:
        found = problem.functions.bend(at.x, at.weights, vector[None])[0]
        held = (at.lower + at.upper > 0) | (problem.lower == problem.upper)
        return finite(found, held)

    return product


def _generic(like: Array, number: Array | int = 0) -> Array:
    """A vector with no pattern, so with a share in any direction that matters."""
    return jax.random.normal(jax.random.key(number), like.shape, like.dtype)


def _stiffness(
    direct: Array, jacobian: Jacobian, scale: Array, free: Array, active: Array
) -> Array:
    """Each variable's `direct` curvature, plus what its rows pass on to it from the others."""
    curved, sizes = free & (direct > 0), direct * scale**2
    typical = jnp.exp(jnp.sum(jnp.log(sizes), where=curved) / jnp.maximum(jnp.sum(curved), 1))
    first = jnp.maximum(direct, typical / scale**2)
    most = jnp.maximum(first, jnp.max(sizes, where=free, initial=0) / scale**2)
    squares = jacobian.map(jnp.square)

    def pass_on(_: Array, last: Array) -> Array:
        compliance = squares.times(free / last)
        rows = jnp.where(active & (compliance > 0), 1 / compliance, 0)
        found = jnp.minimum(direct + squares.transposed_times(rows), most)
        return jnp.where(free & (found > tiny(found) * first), found, first)

    return repeat(BALANCING_PASSES, pass_on, first)


def active_set(
    problem: Problem, at: Differentiable, point: Point, direct: Array, scale: Array, tol: Array
) -> tuple[Array, Array]:
    """The equalities are active, and each constraint on its limit that pushes or is trapped."""
    (_, _, c, gradient, jacobian), n_ineq = point, problem.functions.staged.ineq.size
    curvature = direct * jnp.maximum(jnp.abs(at.x), 1)
    floor = jnp.minimum(tol, WEAKEST) * jnp.maximum(jnp.abs(gradient), jnp.minimum(curvature, 1))
    pinned = (at.lower + at.upper > floor) | (problem.lower == problem.upper)
    pushes = jnp.abs(at.multipliers) * jacobian.row_sizes(1 / (floor + tiny(floor))) > 1
    # Interior-point steps leave a little of a multiplier on every row, however slack.
    sizes, rounding = jacobian.row_sizes(scale), point.row_change(point.rounding(scale, 1))
    force = jnp.abs(at.multipliers) * sizes / largest(gradient * scale)
    slack = -c - STALLED_ROUNDINGS * rounding > sizes * jnp.fmax(jnp.sqrt(tol), jnp.fmin(force, 1))
    held = jnp.append(pinned, (pushes & ~slack) | (jnp.arange(c.size) >= n_ineq))
    room = jnp.minimum(at.x - problem.lower, problem.upper - at.x)
    gaps = jnp.append(room - tol * scale, -c - STALLED_ROUNDINGS * rounding - tol * sizes)
    signs = jnp.append(jnp.where(at.is_upper(problem), 1, -1), jnp.ones_like(c))
    held |= _trapped(jacobian, scale, held, jnp.where(~held & (gaps <= 0), signs, 0))
    return held[: scale.size], held[scale.size :]


def _trapped(jacobian: Jacobian, scale: Array, held: Array, signs: Array) -> Array:
    """Of the other constraints that are on a limit, with these signs, those that x cannot leave.

    Weighted least squares tries to leave them all, and takes the weight off each that it does.
    """
    widths, stiff = jnp.append(scale, jacobian.row_sizes(scale)), epsilon(scale) ** -0.5

    def reweigh(_: Array, weights: Array) -> Array:
        aims = -signs * jnp.append(weights[: scale.size] / scale, widths[scale.size :])
        move = project(jacobian, scale, jnp.where(held, jnp.inf, weights), aims)[: scale.size]
        left = 1 + signs * jnp.append(move, jacobian.times(move)) / widths
        return weights * jnp.where(left > 0.1, jnp.minimum(left, 1), 0.1)

    # Under `vmap` a branch would always be taken, where a loop ends if no lane needs it.
    found = lax.fori_loop(0, REWEIGHTINGS * jnp.any(signs != 0), reweigh, stiff * jnp.abs(signs))
    return found > 1e3 * stiff * 0.1**REWEIGHTINGS


def _is_faithful(hessian: Any, product: Map, units: Array) -> Array:
    """Whether a stored H has missed no entry, by a wrong pattern or because it is infinite."""
    move = units * _generic(units)
    stored = units * hessian.times(move)
    missed = jnp.where(units > 0, units * product(move) - stored, 0)
    return length(missed) <= product_rounding(units) * (length(stored) + units.size**0.5)


def _as_kernel(function: Any, *arguments: Array) -> Any:
    """`function(*arguments)`, which holds none of a user's code. A CPU runs it as one kernel."""
    kernel = in_turn(jax.jit(functools.partial(streamlined, operator.call)), BATCH_KERNEL)
    return lax.platform_dependent(function, *arguments, cpu=kernel, default=operator.call)


def linearise(solver: Solver, data: Data, at: Differentiable, scale: Array, tol: Array) -> Any:
    """A solver of the system, the active bounds and rows, and whether the minimum is strict.

    The solver gives NaN unless its residual is rounding.
    """
    problem, n, model = solver.problem(data), at.x.size, solver.plan.hessian
    stores = model != "lbfgs" if solver.plan.is_sparse else model == "exact" or n <= LARGEST_STORED
    is_tiny = solver.tuning.kernels and solver.is_small and n + at.multipliers.size < TINY
    (gradient, jacobian, _), product = problem.derivatives(at.x), hessian_product(problem, at)
    run, jacobian = (_as_kernel, Tiny(*jacobian)) if is_tiny else (operator.call, jacobian)
    if stores:
        hessian = problem.hessian(at.x, at.weights)
    else:  # the length of each row of H stands in for its diagonal entry
        probes = lax.map(lambda k: product(scale * _generic(scale, k)), jnp.arange(PROBES))
        hessian = Products(product, lambda: jnp.mean(jnp.abs(probes), axis=0) / scale)
    direct = jnp.abs(hessian.diagonal())
    point = Point(at.x, *problem.functions.values(at.x)[:2], gradient, jacobian)

    def prepare() -> Any:
        pinned, active = active_set(problem, at, point, direct, scale, tol)
        stiffness = _stiffness(direct, jacobian, scale, ~pinned, active)
        kkt = holding(hessian, jacobian, pinned, active, stiffness)
        approximate, convex = factorise(kkt) if stores else (conjugate_gradients(kkt), True)

        @jax.jit
        def solve_free(right: Array) -> Array:
            found, is_accurate = refine(kkt, approximate, right)
            return jnp.where(is_accurate, found, jnp.nan)

        units, strict = kkt.units(), convex & is_strict(kkt, solve_free)
        return with_closure(solve_free, units), pinned, active, units[:n], strict

    solve_free, pinned, active, units, strict = run(with_closure(prepare))

    def solve(right: Array) -> Array:
        forces, moves, gaps = jnp.split(right, [n, 2 * n])
        forced = jnp.where(pinned, moves, 0)
        left = jnp.concatenate([forces - hessian.times(forced), gaps - jacobian.times(forced)])
        dx, signed = jnp.split(run(solve_free, left), [n])
        on_bounds = left[:n] - hessian.times(dx) - jacobian.transposed_times(signed)
        parts = [jnp.where(pinned, on_bounds, moves), jnp.where(active, signed, gaps)]
        return jnp.concatenate([dx + forced, *parts])

    return (
        solve,
        jnp.append(pinned, active),
        strict & (not stores or _is_faithful(hessian, product, units)),
    )
