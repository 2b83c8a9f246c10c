"""Derivatives of a solution, by the implicit function theorem on the KKT conditions.

Nothing here is traced unless a solve is differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsqp._contexts import solver_numerics
from jaxsqp._kernels.tidying import without_empty_slices
from jaxsqp._problem.derivatives import REFUSALS, Functions, first_line, forward_only
from jaxsqp._problem.flat import Data, Problem
from jaxsqp._problem.jaxprs import Contents
from jaxsqp._problem.staging import Staged
from jaxsqp._run.linearised import Differentiable, hessian_product, linearise
from jaxsqp._run.solver import Solver

Changes = dict[int, Array]  # in the leaves of the data that do change
Ending = tuple[Array, Array, Array]  # of a solve: its success, the variables' scales, and `tol`

# The solution unchanged, now a differentiable function of the data. In a `scan`, jax 0.10 drops a
# custom rule after one derivative, unless a checkpoint holds it.
_implicit = jax.custom_jvp(lambda solver, data, solution, ending: solution, nondiff_argnums=(0,))
_SAVE = jax.checkpoint_policies.everything_saveable


def with_derivatives(solver: Solver, data: Data, solution: Differentiable, ending: Ending) -> Any:
    kept = jax.checkpoint(functools.partial(_implicit, solver), prevent_cse=False, policy=_SAVE)
    return kept(data, solution, ending)


def _spoil(values: Array, spoilt: Array, f: Array) -> Array:
    """A linear map, and its function transpose, that gives NaN for a non-zero entry if `spoilt`.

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
    spoilt = _spoil(jnp.broadcast_to(spoilt, change.shape), ~valid, marker)
    return jnp.where(valid, change, 0) + spoilt


def _gate(valid: Array, value: Any) -> Any:
    """The same values, through which nothing flows back from an invalid lane."""

    def gate(leaf: Any) -> Any:
        traced = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return lax.select(valid, leaf, lax.stop_gradient(leaf)) if traced else leaf

    return jax.tree.map(gate, value)


def _of_moving(function: Callable[[Data], Any], data: Data, changes: Changes) -> tuple[Any, Any]:
    """A function of the data as one of the leaves that change, and those leaves."""
    leaves, tree = jax.tree.flatten(data)

    def of_moving(moved: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(tree, [moved.get(i, a) for i, a in enumerate(leaves)]))

    return of_moving, {i: leaves[i] for i in changes}


def _tangent_of(function: Callable[[Data], Any], data: Data, changes: Changes, valid: Array) -> Any:
    of_moving, moving = _of_moving(function, data, changes)
    gated = {i: lax.select(valid, t, jnp.zeros_like(t)) for i, t in changes.items()}
    return jax.jvp(of_moving, (moving,), (gated,))[1]


def _unless_irreversible(tangent: Any, staged: Staged, data: Data, changes: Changes, x: Any) -> Any:
    """A custom rule may allow second derivatives in forward mode alone. Then say whose it is."""

    def slopes(alone: Staged, data: Data) -> Array:
        weights = jnp.ones(1 + alone.ineq.size + alone.eq.size, x.dtype)
        return Functions(alone, data.parameters).pull(x, weights).sum()

    for function in staged.functions:
        if function.size and Contents(function.closed).rules:
            alone = functools.partial(slopes, dataclasses.replace(staged, functions=(function,)))
            of_moving, moving = _of_moving(alone, data, changes)
            try:
                jax.eval_shape(jax.grad(of_moving), moving)
            except REFUSALS as error:
                return forward_only.bind(tangent, name=function.name, cause=first_line(error))
    return tangent


def _gaps(problem: Problem, solution: Differentiable, c: Array) -> Array:
    """The constraints' values, each bound on the side that holds its variable."""
    bound = jnp.where(solution.is_upper(problem), problem.upper, problem.lower)
    return jnp.concatenate([solution.x - jnp.where(jnp.isfinite(bound), bound, 0), c])


def _change_in_f(solver: Solver, data: Data, changes: Changes, solution: Any, success: Any) -> Any:
    """By the envelope theorem, which holds even where x is not unique."""
    data, solution = _gate(success, (data, solution))

    def lagrangian(data: Data) -> Array:
        problem = solver.problem(data)
        f, c, _ = problem.functions.values(solution.x)
        signed = jnp.concatenate([solution.upper - solution.lower, solution.multipliers])
        return f + signed @ _gaps(problem, solution, c)

    return _tangent_of(lagrangian, data, changes, success)


def _change_in_point(
    solver: Solver, data: Data, changes: Changes, solution: Differentiable, ending: Ending
) -> tuple[Array, Array]:
    """The change in x and in the signed multipliers, and whether it exists."""
    n = solution.x.size
    fixed, at, (success, scale, tol) = lax.stop_gradient((data, solution, ending))
    solve, held, strict = linearise(solver, fixed, at, scale, tol)
    valid = success & strict

    data, solution = _gate(valid, (data, solution))
    problem = solver.problem(data)
    bend, jacobian = hessian_product(problem, solution), problem.derivatives(solution.x)[1]

    def residuals(data: Data) -> Array:
        problem = solver.problem(data)
        pull = problem.gradient(solution.x, solution.weights)
        gaps = _gaps(problem, solution, problem.functions.values(solution.x)[1])
        return jnp.concatenate([pull, jnp.where(held, gaps, 0)])

    def kkt_product(change: Array) -> Array:
        dx, signed = jnp.split(change, [n])
        active = jnp.where(held, signed, 0)
        moved = jnp.where(held, jnp.concatenate([dx, jacobian.times(dx)]), signed)
        forces = bend(dx) + active[:n] + jacobian.transposed_times(active[n:])
        return jnp.concatenate([forces, moved])

    right = -_tangent_of(residuals, data, changes, valid)
    right = _unless_irreversible(right, solver.staged, data, changes, solution.x)
    system = kkt_product, right, lambda _, right: jnp.where(valid, solve(right), 0)
    return lax.custom_linear_solve(*system, symmetric=True), valid


def _jvp(solver: Solver, primals: Any, tangents: Any) -> tuple[Differentiable, Differentiable]:
    data, solution, ending = primals
    solution = with_derivatives(solver, data, solution, ending)
    leaves = enumerate(jax.tree.leaves(tangents[0]))
    changes = {i: t for i, t in leaves if not isinstance(t, SymbolicZero)}
    if not changes:
        return solution, jax.tree.map(jnp.zeros_like, solution)

    def tangent(data: Data, changes: Changes, solution: Differentiable, ending: Ending) -> Any:
        inputs = list(changes.values())
        df = _change_in_f(solver, data, changes, solution, ending[0])
        change, valid = _change_in_point(solver, data, changes, solution, ending)
        n = solution.x.size
        dx, signed = jnp.split(change, [n])
        upper = jnp.where(solution.is_upper(solver.problem(data)), signed[:n], 0)
        lower = upper - signed[:n]
        point = jnp.concatenate([dx, lower, upper, signed[n:]])
        point = _nan_unless(valid, point, inputs, solution.x.sum())
        dx, lower, upper, rows = jnp.split(point, [n, 2 * n, 3 * n])
        df = _nan_unless(ending[0], df, inputs, solution.f)
        return Differentiable(dx, df, rows, lower, upper)

    with solver_numerics():
        return solution, without_empty_slices(tangent, data, changes, solution, ending)


_implicit.defjvp(_jvp, symbolic_zeros=True)
