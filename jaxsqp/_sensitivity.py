"""Derivatives of a solution, by the implicit function theorem on the KKT conditions.

The bounds count as constraints with the normals eⱼ, so one mask marks everything active.
Nothing here is traced unless a solve is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsqp._arrays import all_finite, epsilon
from jaxsqp._basis import Basis, active_basis
from jaxsqp._method.newton import PIVOT_ROUNDINGS, conjugate
from jaxsqp._method.state import Problem
from jaxsqp._problem import Data, flat_problem, solver_numerics
from jaxsqp._run import Solution
from jaxsqp._staging import Staged

WEAKEST = 1e-5  # a multiplier above this share of its scale is never taken for zero


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_derivatives(
    staged: Staged, tol: float, data: Data, solution: Solution, success: Array
) -> Solution:
    """The solution unchanged, now a differentiable function of the data."""
    return solution


def _active_constraints(problem: Problem, solution: Solution, hessian: Array, tol: float) -> Basis:
    """An independent set of the equalities and of the constraints with a clear multiplier."""
    gradient, jacobian = lax.stop_gradient(problem.derivatives(solution.x))
    curvature = jnp.abs(hessian) @ jnp.maximum(jnp.abs(solution.x), 1)
    floor = min(tol, WEAKEST) * jnp.maximum(jnp.abs(gradient), jnp.minimum(curvature, 1))
    pinned = (solution.lower + solution.upper > floor) | (problem.lower == problem.upper)
    pushes = jnp.any(jnp.abs(solution.multipliers[:, None] * jacobian) > floor, axis=1)
    return active_basis(jacobian, pushes | problem.is_eq, pinned)


def _factorise(basis: Basis, hessian: Array) -> tuple[Callable[[Array], Array], Array]:
    """A solver of the KKT system on the null space, and whether the minimum is strict."""
    null, vectors = ~basis.taken, basis.vectors
    sizes = jnp.sum((jnp.abs(vectors) @ jnp.abs(hessian)) * jnp.abs(vectors), axis=1)
    reduced = jnp.where(null & null[:, None], vectors @ hessian @ vectors.T, 0)
    reduced += jnp.diag(jnp.where(null, -PIVOT_ROUNDINGS * epsilon(sizes) * sizes, 1))
    done = conjugate(reduced, vectors, null, jnp.zeros_like(sizes))
    conjugated = jnp.where(null[:, None], done.vectors, 0)

    def solve(right: Array) -> Array:
        force, gaps = jnp.split(right, [null.size])
        dx = basis.by_slot(gaps) @ vectors
        for _ in range(2):  # the second pass removes the error of the small shift above
            dx = dx + (conjugated @ (force - hessian @ dx)) @ conjugated
        balance = basis.by_constraint(vectors @ (force - hessian @ dx))
        return jnp.concatenate([dx, jnp.where(basis.admitted, balance, gaps)])

    return solve, (done.failed < 0) & all_finite(conjugated)


def _spoil(values: Array, spoilt: Array, f: Array) -> Array:
    """A linear map, and its own transpose, that gives NaN for a non-zero entry if `spoilt`.

    Zero stays zero, so a masked lane adds nothing to a gradient. The factor is 1, but its
    dependence on `f` passes the NaN on to higher derivatives.
    """
    one = 1 + jnp.where(spoilt, f - lax.stop_gradient(f), 0)
    return lax.custom_linear_solve(
        lambda v: v * jnp.where(v == 0, 1, one),
        jnp.where(spoilt, values, 0),
        lambda _, v: jnp.where(v == 0, v, jnp.nan),
        symmetric=True,
    )


def _nan_unless(valid: Array, change: Array, inputs: list[Array], marker: Array) -> Array:
    """`change` where valid. Otherwise NaN, unless no input changes or no one asks."""
    spoilt = sum(_spoil(t.astype(change.dtype), ~valid, marker).sum() for t in inputs)
    return jnp.where(valid, change, 0) + _spoil(
        jnp.broadcast_to(spoilt, change.shape), ~valid, marker
    )


def _gate(valid: Array, value: Any) -> Any:
    """The same values, through which nothing flows back from an invalid lane."""

    def gate(leaf: Any) -> Any:
        traced = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return lax.select(valid, leaf, lax.stop_gradient(leaf)) if traced else leaf

    return jax.tree.map(gate, value)


def _tangent_of(
    function: Callable[[Data], Any], data: Data, changes: list[Any], valid: Array
) -> Any:
    """The change in a function of the data, from the leaves that do change."""
    leaves, tree = jax.tree.flatten(data)
    moving = {i: t for i, t in enumerate(changes) if not isinstance(t, SymbolicZero)}

    def of_moving(own: dict[int, Array]) -> Any:
        return function(
            jax.tree.unflatten(tree, [own.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    gated = {i: lax.select(valid, t, jnp.zeros_like(t)) for i, t in moving.items()}
    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (gated,))[1]


def _gaps(problem: Problem, solution: Solution, c: Array) -> Array:
    """The constraints' values, each bound on the side that holds its variable."""
    bound = jnp.where(solution.upper > 0, problem.upper, problem.lower)
    return jnp.concatenate([solution.x - jnp.where(jnp.isfinite(bound), bound, 0), c])


def _signed(solution: Solution) -> Array:
    return jnp.concatenate([solution.upper - solution.lower, solution.multipliers])


def _change_in_f(
    staged: Staged, data: Data, changes: list[Any], solution: Solution, success: Array
) -> Array:
    """By the envelope theorem, which holds even where x is not unique."""
    data, solution = _gate(success, (data, solution))

    def lagrangian(data: Data) -> Array:
        problem = flat_problem(staged, data)
        f, c = problem.values(solution.x)
        return f + _signed(solution) @ _gaps(problem, solution, c)

    return _tangent_of(lagrangian, data, changes, success)


def _change_in_point(
    staged: Staged, tol: float, data: Data, changes: list[Any], solution: Solution, success: Array
) -> tuple[Array, Array]:
    """The change in x and in the signed multipliers, and whether it exists."""
    n, one = solution.x.size, jnp.ones((), solution.x.dtype)

    def hessian_at(problem: Problem, at: Solution) -> Array:
        # A variable that a bound holds may have infinite curvature, as x^1.5 has at 0.
        hessian = problem.hessian(at.x, one, at.multipliers)
        held = (at.lower + at.upper > 0) | (problem.lower == problem.upper)
        return jnp.where((held | held[:, None]) & ~jnp.isfinite(hessian), 0, hessian)

    fixed_data, fixed_solution = lax.stop_gradient((data, solution))
    problem = flat_problem(staged, fixed_data)
    hessian = hessian_at(problem, fixed_solution)
    basis = _active_constraints(problem, fixed_solution, hessian, tol)
    solve, strict = _factorise(basis, hessian)
    valid = success & strict

    data, solution = _gate(valid, (data, solution))
    problem = flat_problem(staged, data)
    hessian, jacobian = hessian_at(problem, solution), problem.derivatives(solution.x)[1]

    def residuals(data: Data) -> Array:
        problem = flat_problem(staged, data)
        gradient, jacobian = problem.derivatives(solution.x)
        gaps = _gaps(problem, solution, problem.values(solution.x)[1])
        pull = gradient + solution.multipliers @ jacobian
        return jnp.concatenate([pull, jnp.where(basis.admitted, gaps, 0)])

    def kkt_product(change: Array) -> Array:
        dx, signed = jnp.split(change, [n])
        active = jnp.where(basis.admitted, signed, 0)
        moved = jnp.where(basis.admitted, jnp.concatenate([dx, jacobian @ dx]), signed)
        return jnp.concatenate([hessian @ dx + active[:n] + active[n:] @ jacobian, moved])

    right = -_tangent_of(residuals, data, changes, valid)
    return lax.custom_linear_solve(kkt_product, right, lambda _, b: solve(b), symmetric=True), valid


def _jvp(staged: Staged, tol: float, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    data, solution, success = primals
    solution = with_derivatives(staged, tol, data, solution, success)
    changes = jax.tree.leaves(tangents[0])
    inputs = [t for t in changes if not isinstance(t, SymbolicZero)]
    if not inputs:
        return solution, jax.tree.map(jnp.zeros_like, solution)
    with solver_numerics():
        df = _change_in_f(staged, data, changes, solution, success)
        change, valid = _change_in_point(staged, tol, data, changes, solution, success)
        n = solution.x.size
        dx, signed = jnp.split(change, [n])
        lower = jnp.where(solution.lower > 0, -signed[:n], 0)
        upper = jnp.where(solution.upper > 0, signed[:n], 0)
        point = jnp.concatenate([dx, lower, upper, signed[n:]])
        point = _nan_unless(valid, point, inputs, solution.x.sum())
        dx, lower, upper, rows = jnp.split(point, [n, 2 * n, 3 * n])
        return solution, Solution(
            dx, _nan_unless(success, df, inputs, solution.f), rows, lower, upper
        )


with_derivatives.defjvp(_jvp, symbolic_zeros=True)
