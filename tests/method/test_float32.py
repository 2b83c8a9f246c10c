"""In float32, a point is a success if it is optimal as far as rounding can tell, and only then."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import distance, many_solves, solve

from jaxsqp import Outputs


def test_a_likelihood_summed_over_a_thousand_terms():
    def surprise(p, sample):
        return jnp.sum(((sample - p[0]) / p[1]) ** 2 / 2 + jnp.log(p[1]))

    for seed in range(20):
        sample = np.random.default_rng(seed).normal(seed, 1 + seed / 4, 1000).astype(np.float32)
        result = solve(surprise, np.float32([0, 1]), bounds=([-np.inf, 1e-3], None), args=(sample,))
        assert result.success, (seed, result)
        np.testing.assert_allclose(result.x, [sample.mean(), sample.std()], atol=1e-3)


def test_least_squares_with_columns_scaled_from_1_to_100():
    def misfit(x, matrix, data):
        return distance(matrix @ x, data)

    units = np.geomspace(1, 100, 6)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        matrix = (rng.normal(size=(100, 6)) * units).astype(np.float32)
        data = (matrix @ rng.normal(size=6) + rng.normal(size=100)).astype(np.float32)
        result = solve(misfit, np.zeros(6, np.float32), args=(matrix, data))
        assert result.success, (seed, result)
        expected = np.linalg.lstsq(matrix.astype(float), data.astype(float))[0]
        np.testing.assert_allclose(result.x * units, expected * units, atol=5e-3)


def test_a_distant_origin_gives_no_false_success():
    offsets, heights = np.float32([-1, 0, 1]), np.float32([0.3, 1, 0.4])

    def misfit(centre, origin):
        return distance(jnp.exp(-((origin - centre + offsets) ** 2)), heights)

    best = scipy.optimize.minimize_scalar(misfit, bounds=(-1, 1), args=(0.0,)).x
    fit = many_solves(misfit)
    for origin in np.float32(10 ** np.arange(0, 7.1, 0.25)):
        for start in origin + np.float32([0, -0.5, 0.9]):
            result = fit(start, origin)
            assert result.fun <= misfit(start, origin) + 1e-6, (origin, start)
            assert result.success or origin > 100, (origin, start)
            if result.success:
                assert abs(float(result.x) - float(origin) - best) <= 1e-3 + 2 * np.spacing(origin)


def test_float32_meets_inequalities_whose_terms_are_large():
    """Hock-Schittkowski 106, whose rows round to about 0.1. Aimed at 0, most would show that."""

    def rows(x):
        a, b, c, d, e, f, g, h = x
        linear = [(d + f) / 400 - 1, (e + g - d) / 400 - 1, (h - e) / 100 - 1]
        first = 833.33252 * d + 100 * a - 83333.333 - a * f
        return [*linear, first, 1250 * (e - d) + b * (d - g), 1250000 - 2500 * e + c * (e - h)]

    start = np.float32([5000, 5000, 5000, 200, 350, 150, 225, 425])
    bounds = ([100, 1000, 1000, *[10] * 5], [*[10000] * 3, *[1000] * 5])
    starts = start * np.random.default_rng(0).normal(1, 0.02, (60, 8)).astype(np.float32)
    results = [solve(lambda x: x[:3].sum(), own, ineq=rows, bounds=bounds) for own in starts]
    assert all(own.success for own in results)
    violations = [max(rows(np.asarray(own.x, float))) for own in results]
    assert np.median(violations) < 1e-5 and max(violations) < 1
    np.testing.assert_allclose([own.fun for own in results], 7049.248, rtol=1e-4)


def test_float32_start_while_float64_is_on():
    band = {"ineq": lambda x: jnp.abs(np.ones(2)) * jnp.array([x.sum() - 2, -2 - x.sum()])}
    result = solve(lambda x: distance(x, np.ones(20)), np.zeros(20, np.float32), **band)
    assert result.success
    assert result.x.dtype == result.fun.dtype == np.float32
    np.testing.assert_allclose(result.x, 0.1, atol=1e-4)


@pytest.mark.slow
def test_nearly_parallel_equalities_are_no_conflict():
    """Rounding leaves them a little violated, and each step then seems to do nothing."""

    def tilted(x, best, rows):
        move = x - best
        pairs = move[::2] / 2 + move[1::2]
        return Outputs(move @ move - (rows @ move).sum() - pairs.sum(), pairs, rows @ move)

    for seed in range(20):
        rng = np.random.default_rng(seed)
        best, start, tilt = rng.normal(size=(3, 300)).astype(np.float32)
        rows = np.stack([np.ones_like(tilt), 1 + tilt / 300]) / 300**0.5
        result = solve(tilted, best + start / 20, args=(best, rows))
        assert result.success, (seed, result)
        np.testing.assert_allclose(result.x, best, atol=1e-2)
