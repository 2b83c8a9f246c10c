"""The steps of Algorithm A, each made to happen and watched through the history."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import solve

import jaxsqp
from jaxsqp._method import arc_search
from jaxsqp._method.hessian import Secant
from jaxsqp._method.hessian.bfgs import BFGS

PUBLISHED = jaxsqp.Options.price1993(history=True, qp="active-set", max_iter=60)


def tilted(x, slope):
    return slope * x


def at_zero(x, slope):
    return x


def solve_tilted(slope, x0, options=PUBLISHED):
    """Minimise slope·x subject to x = 0. With H = 1, every QP has a closed form."""
    return solve(tilted, float(x0), eq=at_zero, args=(float(slope),), options=options)


def test_step_7_raises_mu_below_the_crossover():
    # The first QP has p = -(3 - 1) / 2, and so ζ = 1 and ‖λ‖₁ = μ + νζ = 2.
    result = solve_tilted(3, 0)
    np.testing.assert_allclose(result.history.x[1], -1)
    np.testing.assert_allclose([result.history.mu[1], result.history.nu[1]], [1.5 * 2, 1])
    assert result.success
    np.testing.assert_allclose([result.x, result.multipliers.eq], [0, -3], atol=1e-7)


def test_step_7_raises_nu_above_the_crossover():
    # From θ = 2 the first QP has ζ = (9 + 2 - 1) / 2 = 5 and ‖λ‖₁ = 6.
    result = solve_tilted(9, -2)
    np.testing.assert_allclose(result.history.x[1], -5)
    np.testing.assert_allclose([result.history.mu[1], result.history.nu[1]], [1, (4 * 6 - 1) / 2])
    assert result.success


def test_the_capping_constraint_keeps_a_large_violation_from_growing():
    # Below the cap the first step lets θ grow. Above it, the cap's multiplier is 1000 - 201.
    assert solve_tilted(1000, -90).history.violation[1] > 500
    history = solve_tilted(1000, -200).history
    np.testing.assert_allclose(history.nu[0], (4 * 1000 - 1) / 200)
    np.testing.assert_allclose(history.violation[1], (1000 + 200 - 1) / (1 + history.nu[0]))


def test_nu_stays_zero_in_the_one_parameter_penalty():
    options = jaxsqp.Options.price1993(history=True, nu=0)
    result = solve_tilted(9, -2, options)
    assert result.success
    assert abs(result.x) < 1e-8
    assert np.nanmax(result.history.nu) == 0
    assert np.nanmax(result.history.mu) > 9


def test_the_second_order_correction_saves_the_unit_step(monkeypatch, request):
    def solve_on_circle():
        """Powell's example of the Maratos effect, where H = I is exact."""
        start = np.array([np.cos(0.3), np.sin(0.3)])
        options = jaxsqp.Options.price1993(history=True, qp="active-set", mu=2)
        return solve(
            lambda x: 2 * (x @ x - 1) - x[0], start, eq=lambda x: x @ x - 1, options=options
        )

    corrected = solve_on_circle()
    monkeypatch.setattr(arc_search, "second_order_correction", lambda *given: 0 * given[1].step.p)
    request.getfixturevalue("fresh_programs")
    plain = solve_on_circle()
    np.testing.assert_allclose(corrected.x, [1, 0], atol=1e-7)
    assert np.all(corrected.history.alpha[1 : corrected.nit + 1] == 1)
    assert plain.history.alpha[1] < 1
    assert corrected.nit < plain.nit


def test_the_bound_14_limits_every_step():
    options = jaxsqp.Options.price1993(history=True, qp="active-set", step_bound=0.25)
    result = solve(lambda x: (x - 3) ** 2, 0.0, options=options)
    assert result.success
    np.testing.assert_allclose(result.history.step[1:13], 0.25)


@pytest.mark.parametrize("sign", [1, -1], ids=["plain", "damped"])
def test_the_factors_follow_powells_formula(sign):
    rng = np.random.default_rng(0)
    bfgs, hessian = BFGS(rescales=False), np.eye(4)
    memory, blank = bfgs.fresh(jnp.ones(4)), Secant(*[1] * len(Secant._fields))
    for _ in range(5):
        s = rng.normal(size=4)
        y, hs = sign * np.arange(1, 5) * s, hessian @ s
        blend = 1 if s @ y >= 0.2 * s @ hs else 0.8 * (s @ hs) / (s @ hs - s @ y)
        r = blend * y + (1 - blend) * hs
        hessian = hessian - np.outer(hs, hs) / (s @ hs) + np.outer(r, r) / (s @ r)
        memory, sound = bfgs.update(memory, blank._replace(s=jnp.asarray(s), y=jnp.asarray(y)))
        assert sound
    model = memory.matrix
    np.testing.assert_allclose(model.root.T @ model.root, hessian, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(model.root @ model.inverse_root, np.eye(4), atol=1e-9)


def test_a_flat_start_is_not_taken_for_infeasible():
    problem = {"eq": lambda x: 0.1 * x - 1, "options": jaxsqp.Options.price1993()}
    result = solve(jnp.square, 1e-6, **problem)
    assert result.success
    assert result.x == pytest.approx(10)


def car(x, goal):
    """It steers round an obstacle, across whose rows L curves downwards."""
    speed, heading = x[:15], jnp.cumsum(x[15:]) / 5
    east, north = (jnp.cumsum(speed * part(heading)) / 5 for part in (jnp.cos, jnp.sin))
    miss = (east[-1] - goal[0]) ** 2 + (north[-1] - goal[1]) ** 2
    return jaxsqp.Outputs(5 * miss + x @ x / 10, 0.25 - (east - 1.5) ** 2 - (north - 0.2) ** 2)


def steer(count, **settings):
    goals = np.random.default_rng(0).uniform([2.5, -0.5], [3.5, 0.5], (count, 2))
    problem = {"bounds": (-2, 2), "batched": {"x0": False}, "options": jaxsqp.Options(**settings)}
    return jaxsqp.solve_batch(car, np.repeat([0.5, 0], 15), args=(goals,), **problem)


def test_steering_round_an_obstacle_never_takes_many_iterations():
    results = steer(2000)  # in some of which damping alone leaves H nearly singular
    assert results.success.all()
    # The longest path is a matter of rounding, and the bulk is not.
    assert np.quantile(results.nfev, 0.995) < 55 and results.nfev.max() < 150


@pytest.mark.slow
def test_an_indefinite_hessian_is_not_made_so_stiff_that_newtons_steps_crawl():
    results = steer(256, hessian="exact")
    assert results.success.all() and results.nit.max() < 40
