"""Gauss-Newton's steps, and when they give way to Newton's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from fitting import decay, decay_by_scipy, fit

from jaxsqp import Options, Status

MATRIX, TARGET = np.split(np.random.default_rng(0).normal(size=(30, 7)), [6], axis=1)
TARGET = 3 * TARGET[:, 0]


def linear(x):
    return MATRIX @ x - TARGET


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, [5, 0.7, 5])], ids=["free", "bounded"])
def test_a_curve_agrees_with_scipy(bounds, program):
    result, truth = fit(decay, [1, 0.5, 0.1], program, bounds=bounds), decay_by_scipy(bounds=bounds)
    assert result.success and result.nfev <= 10
    np.testing.assert_allclose([*result.x, result.fun], [*truth.x, truth.cost], rtol=1e-7)


def test_a_linear_fit_takes_a_few_steps():
    free, signed = fit(linear, np.zeros(6)), fit(linear, np.ones(6), bounds=(0, None))
    assert free.success and signed.success and max(free.nit, signed.nit) <= 3
    np.testing.assert_allclose(free.x, np.linalg.lstsq(MATRIX, TARGET)[0], atol=1e-9)
    np.testing.assert_allclose(signed.x, scipy.optimize.nnls(MATRIX, TARGET)[0], atol=1e-9)


@pytest.mark.parametrize("radius", [0.1, 5])
def test_the_curvature_of_a_constraint_comes_in(radius, program):
    """On a sphere (AᵀA + λI)x = Aᵀb, where λ dwarfs AᵀA, or else nearly cancels it."""
    gram = MATRIX.T @ MATRIX

    def at(shift):
        return np.linalg.solve(gram + shift * np.eye(6), TARGET @ MATRIX)

    least = 1e-9 - np.linalg.eigvalsh(gram)[0]
    shift = scipy.optimize.brentq(lambda s: np.linalg.norm(at(s)) - radius, least, 1e6, xtol=1e-14)
    result = fit(linear, at(0), program, eq=lambda x: (x @ x - radius**2) / 2)
    assert result.success and result.nfev <= 30
    np.testing.assert_allclose([*result.x, result.multipliers.eq], [*at(shift), shift], rtol=1e-6)


def test_the_curvature_of_large_residuals_comes_in():
    """Brown and Dennis' problem, on which Gauss-Newton alone takes hundreds of steps."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = fit(residuals, [25, 5, -5, -1])
    assert result.success and result.nfev <= 30
    assert 2 * result.fun == pytest.approx(85822.2, abs=0.1)  # Moré, Garbow and Hillstrom's


def test_the_arc_follows_a_narrow_valley(program):
    """Straight steps take over 300 evaluations to part these three decays."""
    t, truth = np.linspace(0, 1.15, 24), np.array([0.0951, 1, 0.8607, 3, 1.5576, 5])

    def curve(p):
        return p[::2] @ jnp.exp(-p[1::2, None] * t)

    data = np.asarray(curve(truth))
    starts = [1.2, 0.3, 5.6, 5.5, 6.5, 7.6] * np.random.default_rng(0).normal(1, 0.02, (7, 6))
    results = [fit(lambda p: curve(p) - data, start, program) for start in starts]
    assert all(own.success for own in results)
    assert np.median([own.nfev for own in results]) <= 130
    for own in results:
        decays = np.reshape(own.x, (3, 2))
        np.testing.assert_allclose(decays[decays[:, 1].argsort()].ravel(), truth, rtol=1e-6)


@pytest.mark.slow("accelerator")
def test_float32_keeps_the_digits_that_normal_equations_lose(program):
    powers = np.vander(np.linspace(0, 1, 60), 7).astype(np.float32)
    data = powers @ np.linspace(1, 2, 7, dtype=np.float32)
    truth = np.linalg.lstsq(powers.astype(float), data.astype(float))[0]
    normal = np.linalg.solve(powers.T @ powers, data @ powers)
    result = fit(lambda x: powers @ x - data, np.zeros(7, np.float32), program)
    assert result.success and result.x.dtype == np.float32
    assert np.abs(result.x - truth).max() < 3e-3 < np.abs(normal - truth).max() / 100


def test_a_start_where_every_slope_vanishes_is_left():
    result = fit(lambda p: p[0] * p[1] * p[2] - np.array([1, 3]), np.zeros(3))
    assert result.success and result.x.prod() == pytest.approx(2)


def test_fewer_residuals_than_parameters():
    result = fit(lambda x: x @ x - 1, np.arange(20) / 5)
    assert result.success and result.x @ result.x == pytest.approx(1)


def test_conflicting_constraints():
    result = fit(lambda x: x - 1, [3, 1], ineq=lambda x: [x @ x - 1, 3 - x.sum()])
    assert result.status == Status.INFEASIBLE


@pytest.mark.parametrize("hessian", ["bfgs", "exact"])
@pytest.mark.slow("exact")
def test_another_model_can_be_chosen(hessian, capsys):
    result = fit(decay, [1, 0.5, 0.1], Options(hessian=hessian, verbose=True))
    assert result.success and f'hessian="{hessian}"' in capsys.readouterr().out
    np.testing.assert_allclose(result.x, decay_by_scipy().x, rtol=1e-7)


def test_a_tall_fit_holds_only_a_few_copies_of_its_jacobian():
    t = np.linspace(0, 1, 200_000)
    waves = np.arange(1, 11)[:, None] * t

    def residuals(p, data):
        return jnp.tanh(p @ jnp.cos(3 * waves)) - data

    truth = np.linspace(-0.3, 0.3, 10)
    data, solve = residuals(truth, 0), lambda data: fit(residuals, np.zeros(10), args=(data,))
    compiled = jax.jit(solve).lower(data).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * waves.nbytes
    result = compiled(data)
    assert result.success and result.nfev <= 10
    np.testing.assert_allclose(result.x, truth, atol=1e-9)


def test_a_sparse_fit_stays_sparse(capsys):
    signal = np.sin(np.arange(10_000) / 300)
    seen = np.sinh(signal) + np.random.default_rng(0).normal(0, 0.1, signal.size)

    def residuals(x):
        return {"seen": jnp.sinh(x) - seen, "rough": 5 * jnp.diff(x)}

    result = fit(residuals, np.zeros(signal.size), Options(verbose=True), bounds=(None, 0.9))
    assert 'hessian="gauss-newton", structure="sparse"' in capsys.readouterr().out
    x = np.asarray(result.x)
    slope = np.cosh(x) * (np.sinh(x) - seen) - 25 * np.diff(np.diff(x), prepend=0, append=0)
    assert result.success and result.nfev <= 20
    assert np.abs(x - np.minimum(x - slope, 0.9)).max() < 1e-6
