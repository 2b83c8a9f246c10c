"""Every kind of operation either compiles inside a CPU kernel or is kept out of one.

XLA fails or aborts on a wrong mark, so run these first on a new release of JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsqp._kernel import TESTED_RELEASES, as_kernel

RNG = np.random.default_rng(0)
MATRIX, LONG, PICKS = RNG.normal(size=(63, 63)), RNG.normal(size=10**5), np.array([3, 1, 1, 7])
UNARY = """
    abs arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh cumprod cumsum exp exp2
    expm1 flip floor log log1p round sign sin sinh sqrt square tan tanh
"""
REDUCTIONS = (jnp.sum, jnp.prod, jnp.max, jnp.argmin)

MARKED = {
    "elementwise": lambda x: [getattr(jnp, name)(x) for name in UNARY.split()],
    "special": lambda x: [lax.erf(x), lax.erfc(x), lax.logistic(x), jnp.arctan2(x, 1), x**x, x % 3],
    "products": lambda x: [MATRIX @ x, x @ MATRIX, (MATRIX * x)[:7, :7] @ MATRIX[:7, :7]],
    "gathers": lambda x: [x[PICKS], (MATRIX * x)[PICKS][:, PICKS], x[jnp.argmax(x)]],
    "reductions": lambda x: [g(MATRIX * x, axis) for g in REDUCTIONS for axis in (None, 0, 1)],
    "scan": jax.grad(lambda x: lax.scan(lambda c, a: (jnp.sin(c) * a, c), 1.0, x)[1].sum()),
    "a large constant": lambda x: lax.fori_loop(0, 3, lambda _, v: v * x[1], jnp.asarray(LONG)),
    "an input that goes unused": lambda x: x[:0].sum() + LONG[:3],
}
PLAIN = {
    "matrix product": lambda x: (MATRIX * x)[:2, :8] @ MATRIX[:8, :2],
    "long sum": lambda x: jnp.sin(LONG * x[0]).sum(),
    "scatter": lambda x: x.at[PICKS].add(x[:4]),
    "sort": jnp.sort,
    "LAPACK": lambda x: jnp.linalg.solve(MATRIX, x),
}


@pytest.mark.parametrize("name", MARKED | PLAIN)
def test_a_kernel_gives_the_plain_result(name):
    function, x = (MARKED | PLAIN)[name], np.linspace(0.1, 0.9, 63)
    lowered = jax.jit(lambda x: as_kernel(True, function, x)).lower(x)
    expected = name in MARKED and jax.__version_info__[:2] in TESTED_RELEASES
    assert ("xla_cpu_small_call" in lowered.as_text()) == expected
    for found, plain in zip(
        *map(jax.tree.leaves, (lowered.compile()(x), jax.jit(function)(x))), strict=True
    ):
        np.testing.assert_allclose(found, plain, rtol=1e-9)
