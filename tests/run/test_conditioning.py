"""Derivatives of ill-conditioned solutions are right, or else NaN, and never wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import QUICK, both_modes

import jaxsqp

# These solves start at the answer, so the least solver will do.
SPARSE = {"structure": "sparse", "qp": "active-set", "safeguards": False}
STORAGE = {
    "dense": (10, QUICK),
    "sparse": (200, jaxsqp.Options(**SPARSE)),
    "unstored": (100, jaxsqp.Options(hessian="lbfgs", **SPARSE)),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow("float64")
def test_an_epigraph_variable_with_next_to_no_curvature(dtype):
    @jax.jit
    @jax.grad
    def slope(p, r):
        return jaxsqp.solve(
            lambda v: v[1] + r * v[1] ** 2 + (v[0] - 1) ** 2,
            np.zeros(2, dtype),
            ineq=lambda v: jnp.array([v[0] - p - v[1], -v[0] - v[1]]),
        ).x[0]

    for r in (0, 1e-13, 1e-6, 1e-2):
        assert slope(dtype(2.4), dtype(r)) == pytest.approx(0.5, abs=1e-5), r


def test_a_float32_portfolio_whose_returns_are_nearly_its_budget():
    rng = np.random.default_rng(0)
    risks, returns = np.float32([rng.uniform(1, 2, 10), 1 + rng.uniform(-1e-3, 1e-3, 10)])

    def weights(extra):
        def rows(x):
            return jnp.array([x.sum() - 1, returns @ x - 1 - 1e-3 * extra])

        return jaxsqp.solve(lambda x: risks @ x**2, np.zeros(10, np.float32), eq=rows).x

    rows = np.array([np.ones(10), returns])
    expected = rows.T @ np.linalg.solve(rows / risks @ rows.T, [0, 1e-3]) / risks
    np.testing.assert_allclose(both_modes(weights)(np.float32(0.1))[1:], [expected] * 2, atol=2e-3)


def model(x, p, data):
    """Two dense rows, and a chain of rows that each settle an odd variable. The minimum is at 0."""
    d = x / data["unit"]
    chain = data["band"][0] * d[:-2:2] + d[1:-1:2] + data["band"][1] * d[2::2]
    rows = jnp.append(data["dense"] @ d, chain) - p * data["push"]
    return jaxsqp.Outputs(data["slope"] @ d + data["curve"] @ d**2 / 2, eq=rows)


@functools.partial(jax.jit, static_argnums=0)
def probed(options, data):
    def probe(p):
        result = jaxsqp.solve(model, 0 * data["unit"], args=(p, data), options=options)
        return data["probe"] @ (result.x / data["unit"])

    return jax.grad(probe)(0 * data["push"][0])


def draw(rng, n, dtype, spread=1, curvature=None, decades=0):
    """The data, and the derivative by the null-space method in float64."""
    data = {
        "band": rng.uniform(-0.6, 0.6, (2, n // 2 - 1)),
        "dense": np.stack([np.ones(n), 1 + spread * rng.normal(size=n)]) / n**0.5,
        "curve": rng.uniform(1, 2, n),
        "unit": 10 ** rng.uniform(-decades, decades, n),
        "push": rng.normal(size=n // 2 + 1),
    }
    if curvature is not None:
        data["curve"][1:-1:2] = curvature
    data = {name: own.astype(dtype).astype(float) for name, own in data.items()}
    rows, odd = np.zeros((n // 2 - 1, n)), np.arange(1, n - 1, 2)
    for offset, entries in zip((-1, 1, 0), (*data["band"], 1), strict=True):
        rows[odd // 2, odd + offset] = entries
    rows = np.vstack([data["dense"], rows])
    move, free = np.linalg.lstsq(rows, data["push"], 0)[0], scipy.linalg.null_space(rows, 1e-15)
    move -= free @ np.linalg.solve(free.T * data["curve"] @ free, free.T * data["curve"] @ move)
    data |= {"slope": -rng.uniform(0.5, 1.5, len(rows)) @ rows, "probe": np.sign(move)}
    return {name: own.astype(dtype) for name, own in data.items()}, np.abs(move).sum()


@pytest.mark.parametrize(
    ("dtype", "digits", "share"), [(np.float64, 6, 1e-5), (np.float32, 3, 2e-2)]
)
@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.slow("float64|unstored")
def test_random_problems_round_a_known_minimum(storage, dtype, digits, share):
    (n, options), rng = STORAGE[storage], np.random.default_rng(0)
    kinds = [{}, {"spread": 0.1 ** (digits - 1)}, {"decades": digits / 2}]
    kinds += [{"curvature": own} for own in (0, 0.01**digits, -0.2)]
    for kind in kinds * 2:
        data, expected = draw(rng, n, dtype, **kind)
        assert probed(options, data) == pytest.approx(expected, rel=share), kind
    # Closer rows may be past what the dtype can tell apart.
    for spread in np.geomspace(0.1**digits, 100 * np.finfo(dtype).eps, 5):
        data, expected = draw(rng, n, dtype, spread=spread)
        found = probed(options, data)
        assert np.isnan(found) or found == pytest.approx(expected, rel=5e-2), spread


@pytest.mark.parametrize("hessian", ["lbfgs", "auto"])
@pytest.mark.slow("auto")
def test_a_saddle_among_a_thousand_variables_has_no_derivative(hessian):
    @jax.jit
    def slope(first):
        def solution(p):
            def f(x):
                return weights @ (x - p) ** 2

            # With no second derivatives, nothing leads off the saddle's plane of symmetry.
            options = jaxsqp.Options(hessian=hessian, safeguards=False)
            return jaxsqp.solve(f, np.append(1.0, np.zeros(1199)), options=options).x

        weights = jnp.append(first, np.linspace(1, 2, 1199))
        return jax.jvp(solution, (1.0,), (1.0,))

    np.testing.assert_allclose(slope(0.5), 1, atol=1e-6)
    for first in (-1.0, -1e-6, 0.0):
        x, found = slope(first)
        np.testing.assert_allclose(x, 1, atol=1e-6)
        assert np.isnan(found).all(), first


def test_a_change_that_makes_dependent_rows_conflict_has_no_derivative():
    def solution(p):
        rows = {"eq": lambda x: x.sum() - p, "options": QUICK}
        return jaxsqp.solve(lambda x: x @ x, np.zeros(2), **rows).x

    tangent = jax.jit(lambda change: jax.jvp(solution, (np.ones(2),), (change,))[1])
    np.testing.assert_allclose(tangent(np.ones(2)), 0.5)
    assert np.isnan(tangent(np.array([1.0, 0]))).all()


def test_a_free_variable_with_infinite_curvature_is_not_taken_for_flat():
    def solution(p):
        line = {"eq": lambda x: x.sum() - 1, "options": QUICK}
        return jaxsqp.solve(lambda x: (x[0] - p) ** 2 + abs(x[1]) ** 1.5, [1.0, 0.0], **line).x

    x, slope = jax.jvp(solution, (1.0,), (1.0,))
    np.testing.assert_array_equal(x, [1, 0])
    assert np.isnan(slope).all()
