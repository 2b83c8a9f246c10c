"""Model-predictive control of a cart-pole and a quadrotor, as sparse problems."""

import functools

import numpy as np
import pytest

import jaxsqp
from benchmarks.plants import BALANCE, PLANTS
from jaxsqp import Status


@functools.cache
def controller(plant, dtype):
    """A solve that is cold unless it is given the last result, with one program for both."""

    def solve(guess, state, last=None, **settings):
        guess, given = guess.astype(dtype), plant.keywords(state.astype(dtype), **settings)
        return jaxsqp.solve(plant.model, guess, warm_start=last or blank, **given)

    start = plant.start.astype(dtype)
    blank = jaxsqp.initial_result(plant.model, plant.held(start).astype(dtype), args=(start,))
    return solve


def closed_loop(plant, dtype, steps, warm=True, **settings):
    """The last state, and each step's result."""
    solve, rng = controller(plant, dtype), np.random.default_rng(0)
    state, guess, results = plant.start, plant.held(plant.start), [None]
    for _ in range(steps):
        results.append(solve(guess, state, results[-1] if warm else None, **settings))
        plan = np.asarray(results[-1].x)
        state = plant.advance(state, plant.first_control(plan), np) + rng.normal(
            0, 1e-3, state.size
        )
        guess = plant.shifted(plan)
    return state, results[1:]


def test_one_iteration_a_step_keeps_the_pole_up():
    state, results = closed_loop(BALANCE, np.float64, 80, max_iter=1)
    assert all(own.nit == 1 and own.status in (Status.MAX_ITER, Status.SUCCESS) for own in results)
    assert max(abs(own.x[1]) for own in results[20:]) < 0.2
    np.testing.assert_allclose(state, 0, atol=0.1)


@pytest.mark.slow
def test_float32_near_hover_takes_about_as_many_iterations_as_float64():
    """In float64 each takes two or three."""
    _, results = closed_loop(PLANTS["quadrotor"], np.float32, 60, warm=False)
    assert all(own.success for own in results[20:])
    assert np.mean([own.nit for own in results[20:]]) <= 4


@pytest.mark.parametrize(
    ("name", "dtype", "limited"), [("balance", np.float64, 0), ("quadrotor", np.float32, 3)]
)
@pytest.mark.slow("quadrotor")
def test_a_state_just_past_its_limit_is_soon_found_infeasible(name, dtype, limited):
    plant = PLANTS[name]
    solve, state = controller(plant, dtype), 0 * plant.start
    state[limited] = 0.99 * plant.limits[limited]
    last = solve(plant.held(state), state)
    assert last.success
    for excess in (3e-4, 3e-3, 3e-2):
        state[limited] = plant.limits[limited] + excess
        result = solve(np.asarray(last.x), state, last)
        assert result.status == Status.INFEASIBLE and result.nit <= 35
        assert result.violation >= 0.99 * excess


def test_a_batch_of_sparse_problems_agrees_with_single_solves():
    states = np.random.default_rng(0).uniform(-0.5, 0.5, (6, 4))
    guesses = np.array([BALANCE.held(state) for state in states])
    batch = jaxsqp.solve_batch(BALANCE.model, guesses, **BALANCE.keywords(states))
    singles = list(map(controller(BALANCE, np.float64), guesses, states))
    assert batch.success.all()
    np.testing.assert_allclose(batch.x, [own.x for own in singles], atol=1e-7)
