"""Every kind of operation either compiles inside a CPU kernel or is kept out of one.

XLA fails or aborts on a wrong mark, so run these first on a new release of JAX.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from programs import launches, operations
from support import BARE, distance

import jaxsqp
from jaxsqp._kernels import _stretches, in_kernels, streamlined
from jaxsqp._kernels.tidying import without_repeats
from jaxsqp._unofficial import LIBRARY_OPERAND, may_mark

pytestmark = pytest.mark.skipif(not may_mark(), reason="this release of JAX gets no kernels")

RNG = np.random.default_rng(0)
MATRIX, LONG, PICKS = RNG.normal(size=(63, 63)), RNG.normal(size=4096), np.array([3, 1, 1, 7])
UNARY = """
    abs arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh cumprod cumsum exp exp2
    expm1 flip floor log log1p round sign sin sinh sqrt square tan tanh
"""
REDUCTIONS = (jnp.sum, jnp.prod, jnp.max, jnp.argmin)


def product(x, inner):
    return (MATRIX * x)[:7, :inner] @ MATRIX[:inner, :7]


MARKED = {
    "elementwise": lambda x: [getattr(jnp, name)(x) for name in UNARY.split()],
    "special": lambda x: [lax.erf(x), lax.erfc(x), lax.logistic(x), jnp.arctan2(x, 1), x**x, x % 3],
    "products": lambda x: [MATRIX @ x, x @ MATRIX, product(x, LIBRARY_OPERAND - 1)],
    "a polynomial": lambda x: jnp.polyval(MATRIX[0, :8], x),
    "gathers": lambda x: [x[PICKS], (MATRIX * x)[PICKS][:, PICKS], x[jnp.argmax(x)]],
    "reductions": lambda x: [g(MATRIX * x, axis) for g in REDUCTIONS for axis in (None, 0, 1)],
    "long reductions": lambda x: [
        *(g(LONG * x[0]) for g in (jnp.sum, jnp.max, jnp.min, jnp.argmax)),
        *(g(x[0] < LONG) for g in (jnp.any, jnp.all, lambda mask: mask.sum(dtype=np.int32))),
        jnp.max(-np.arange(1, 5000, dtype=np.int32) - (x[0] > 0)),
        (LONG * x[0]).reshape(8, -1) @ LONG[:512],
        jnp.sin(LONG * (x @ x) / x.max()) @ LONG,
    ],
    "reductions of masks and of bits": lambda x: [
        *(g(mask) for g in (jnp.max, jnp.min) for mask in (x > 3, x < 3)),
        *(g((x > 0) * 6, (0,)) for g in (lax.reduce_and, lax.reduce_or)),
    ],
    "scan": jax.grad(lambda x: lax.scan(lambda c, a: (jnp.sin(c) * a, c), 1.0, x)[1].sum()),
    "a constant": lambda x: lax.fori_loop(0, 3, lambda _, v: v * x[1], jnp.asarray(MATRIX[:9])),
    "an input that goes unused": lambda x: x[:0].sum() + LONG[:3],
}
LIBRARY = {
    "matrix product": lambda x: (MATRIX * x)[:2, :8] @ MATRIX[:8, :2],
    "small matrix product": lambda x: product(x, LIBRARY_OPERAND),
    "long columns": lambda x: jnp.sin(LONG * x[0]).reshape(64, 64).sum(axis=0),
    "scatter": lambda x: x.at[PICKS].add(x[:4]),
    "sort": jnp.sort,
    "LAPACK": lambda x: jnp.linalg.solve(MATRIX, x),
}
START = np.linspace(0.1, 0.9, 63)


def weights(function, size=10**6):
    jaxpr = without_repeats(jax.make_jaxpr(function)(START).jaxpr)
    return [weight for _, weight in _stretches(jaxpr.eqns, size)]


def count_kernels(function, size=10**6):
    """How many routines run, once their result is known to be the plain one."""
    compiled = (
        jax.jit(lambda x: in_kernels(functools.partial(streamlined, function), x, size=size))
        .lower(START)
        .compile()
    )
    result, count = launches(compiled, START)
    results = (result, jax.jit(function)(START))
    for found, plain in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(found, plain, rtol=1e-9)
    return count


@pytest.mark.parametrize("name", MARKED)
def test_plain_array_code_is_one_kernel(name):
    assert count_kernels(lambda x: MARKED[name](jnp.sin(x))) == 1


@pytest.mark.parametrize("name", LIBRARY)
def test_a_library_routine_in_a_loop_runs_between_kernels(name):
    def body(_, x):
        found = LIBRARY[name](jnp.cos(x) * x + 1)
        return jnp.sin(x + found.ravel()[0])

    count_kernels(lambda x: lax.fori_loop(0, 3, body, x))
    before, *between, after = weights(lambda x: body(0, x))
    assert np.inf in between
    assert 1 < before < np.inf and 1 < after < np.inf


def test_repeats_are_worked_out_once_and_different_values_are_kept_apart():
    def repetitive(x):
        first, second = jnp.unstack(x[:62].reshape(2, 31))[0], jnp.unstack(x[:62].reshape(2, 31))[1]
        waves = jnp.sin(2 * x[:31]) + jnp.sin(2 * x[:31]) * jnp.sin(3 * x[:31])
        return waves + first / second, 1 / (x * 0.0), 1 / (x * -0.0)

    count_kernels(repetitive)
    lean = without_repeats(jax.make_jaxpr(repetitive)(START).jaxpr)
    assert sum(own.primitive is lax.sin_p for own in operations(lean)) == 2


def test_constants_alone_between_two_library_routines():
    def filled(x):
        ordered, blank = jnp.sort(x), jnp.zeros((3, 63)).T
        return jnp.sort(blank, axis=0), ordered

    count_kernels(filled)


def test_a_vmap_of_a_small_solve_and_its_gradient_take_no_launch_for_each_lane():
    def first_of_nearest(target):
        ball = {"ineq": lambda x, _: x @ x - 1, "options": BARE}
        return jaxsqp.solve(distance, np.zeros(3), args=(target,), **ball).x[0]

    targets = RNG.normal(2, 0.5, (500, 3))
    compiled = jax.jit(jax.vmap(jax.grad(first_of_nearest))).lower(targets).compile()
    (slopes, count), lengths = launches(compiled, targets), np.linalg.norm(targets, axis=1)[:, None]
    expected = ([1, 0, 0] - targets[:, :1] * targets / lengths**2) / lengths
    np.testing.assert_allclose(slopes, expected, atol=1e-7)
    assert count < len(targets)


def test_operations_on_a_large_array_stay_outside():
    assert np.inf in weights(lambda x: jnp.sin(MATRIX[:, :, None] * x))


def test_a_long_trace_is_cut_and_loses_its_dead_code():
    def chain(x):
        first = x
        for _ in range(10):
            jnp.exp(x)
            x = jnp.tanh(x) + first
        return x, first, 1.0

    assert weights(chain, size=8) == [8, 8, 4]
    assert count_kernels(chain, size=8) == 3
