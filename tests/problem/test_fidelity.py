"""Whatever plain JAX can run and differentiate means the same in a solve, and compiles once."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from compositions import composition
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from support import BARE, solve

import jaxsqp

COUNT = 6


def first_lane(run):
    def one(f, x0, args, **problem):
        found = run(f, x0[None], args=args, batched={"args": False}, **problem)
        return jax.tree.map(lambda leaf: leaf[0], found)

    return one


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("way", ["while_loop", "python", "batch"])
@pytest.mark.slow("-1|batch")
def test_random_compositions_have_jaxs_own_values_and_slopes(way, seed):
    first = 1000 * len(way) + COUNT * seed
    functions, data = zip(*map(composition, range(first, first + COUNT)), strict=True)

    def f(x, data):
        return sum(g(point, given) for g, point, given in zip(functions, x, data, strict=True))

    # With every variable fixed the solve ends at once, and the bounds' multipliers are the slopes.
    x = np.random.default_rng(seed).uniform(0.1, 1, (COUNT, 2))
    run = {"while_loop": jaxsqp.solve, "python": solve, "batch": first_lane(jaxsqp.solve_batch)}
    result = run[way](f, x, args=(data,), bounds=(x, x), options=BARE)
    value, slopes = jax.jit(lambda x, data: (f(x, data), jax.jacfwd(f)(x, data)))(x, data)
    np.testing.assert_allclose(result.fun, value, rtol=1e-11)
    np.testing.assert_allclose(
        result.multipliers.lower - result.multipliers.upper, slopes, atol=1e-10
    )


def roots(squares):
    def root(a):
        return lax.while_loop(lambda y: jnp.abs(y * y - a) > 1e-12, lambda y: (y + a / y) / 2, a)

    return jax.vmap(root)(squares)


def test_masks_and_bits_and_a_vmap_of_a_while_loop():
    def f(x, data):
        flags = [
            (data > 3).max(),
            (data > 0.2) @ (data > 0.5),
            lax.reduce_and((data > -1) * 3, (0,)),
        ]
        return jnp.sum((roots(x) - 1 - jnp.array(flags, float)) ** 2)

    result = jaxsqp.solve(f, np.full(3, 2.0), bounds=(0.5, 20), args=(np.linspace(0, 1, 40),))
    np.testing.assert_allclose(result.x, [1, 4, 16], atol=1e-5)


def test_a_vmap_of_a_while_loop_in_sparse_rows():
    rows = {"eq": lambda x: roots(x[:3] * x[3:]) - 2, "options": replace(BARE, structure="sparse")}
    result = solve(lambda x: x @ x, np.linspace(1, 3, 6), bounds=(0.5, 9), **rows)
    np.testing.assert_allclose(result.x, 2, atol=1e-6)


def by_lineax(level):
    def f(x):
        system = lineax.FunctionLinearOperator(lambda v: x * v, x)
        return jnp.sum((lineax.linear_solve(system, jnp.ones(2)).value - 1 / level) ** 2)

    return f


def by_optimistix(level):
    def f(x):
        newton = optimistix.Newton(1e-12, 1e-12)
        y = optimistix.root_find(lambda y, a: y**3 - a, newton, jnp.ones(2), x).value
        return jnp.sum((y - level ** (1 / 3)) ** 2)

    return f


def by_nonzero(level):
    return lambda x: jnp.sum((x[jnp.nonzero(jnp.array([True, True]), size=2)[0]] - level) ** 2)


def by_a_policy(level):
    def f(x):
        policy = jax.checkpoint_policies.save_only_these_names("none")
        return jax.checkpoint(lambda x: jnp.sum((x - level) ** 2), policy=policy)(x)

    return f


# A library's own operation, which adds what a Python function in its parameters gives.
shift = Primitive("shift")
shift.def_abstract_eval(lambda x, amount: x)
mlir.register_lowering(
    shift, mlir.lower_fun(lambda x, amount: x + amount(), multiple_results=False)
)
ad.defjvp(shift, lambda change, x, amount: change)
batching.defvectorized(shift)


def by_an_unknown_operation(level):
    amounts = np.full(2, -level)
    return lambda x: jnp.sum(shift.bind(x, amount=lambda: amounts) ** 2)


def by_a_callback_inside_one(level):
    def amount():
        return jax.pure_callback(lambda: np.float32(-level), jax.ShapeDtypeStruct((), np.float32))

    amounts = [amount]  # a list is new to each call, however equal
    return lambda x: jnp.sum(shift.bind(x, amount=lambda: amounts[0]()) ** 2)


@pytest.mark.parametrize(
    "build",
    [
        by_lineax,
        by_optimistix,
        by_nonzero,
        by_a_policy,
        by_an_unknown_operation,
        by_a_callback_inside_one,
    ],
)
def test_an_identical_call_compiles_nothing_and_another_is_not_taken_for_it(build, compilations):
    def minimiser(level):
        return solve(build(level), np.ones(2), bounds=(0.5, 5)).x

    first = minimiser(2.0)
    compilations.clear()
    again = minimiser(2.0)
    assert not compilations
    np.testing.assert_allclose([first, again, minimiser(3.0)], [[2, 2], [2, 2], [3, 3]], atol=1e-5)
