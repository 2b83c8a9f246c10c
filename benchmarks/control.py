"""Control loops beside fatrop and IPOPT: the wait, the median and worst step, and a batch.

IPOPT steers each plant for 60 steps under noise, and every solver then replays those states.
Noise can put a state past its limit. A step is right if it matches IPOPT's cost, or gives up where
IPOPT did.
"""

import functools
import os
import time

import jax
import numpy as np

import jaxsqp
from benchmarks.plants import BALANCE, LAST_WEIGHT, PLANTS
from benchmarks.tables import figures, print_table
from benchmarks.timing import isolated, timed

STEPS, NOISE, BATCH = 60, 2e-3, 256
GAVE_UP, WRONG = np.inf, np.nan  # in place of a cost


def _casadi(plugin, plant):
    """The solver and its limits. fatrop finds the stages from the order of the rows."""
    import casadi as ca

    n, weights = plant.start.size, ca.DM(plant.weights)
    plan, now = ca.SX.sym("plan", plant.held(plant.start).size), ca.SX.sym("now", n)
    cost, rows, width = LAST_WEIGHT * ca.dot(weights, plan[-n:] ** 2), [], n + plant.rest.size
    for at in range(0, plant.horizon * width, width):
        state, control = plan[at : at + n], plan[at + n : at + width]
        cost += ca.dot(weights, state**2) + plant.effort * ca.sumsqr(control - plant.rest)
        rows.append(plan[at + width : at + width + n] - plant.advance(state, control, ca))
    rows = ca.vertcat(rows[0], plan[:n] - now, *rows[1:])
    settings = {
        "ipopt": {"ipopt": {"print_level": 0, "sb": "yes"}},
        "fatrop": {
            "fatrop": {"print_level": 0},
            "structure_detection": "auto",
            "equality": [True] * rows.numel(),
        },
    }[plugin]
    nlp = {"x": plan, "p": now, "f": cost, "g": rows}
    limits = dict(zip(("lbx", "ubx"), plant.bounds, strict=True), lbg=0, ubg=0)
    return ca.nlpsol("peer", plugin, nlp, settings | {"print_time": False}), limits


def peer(plugin, plant):
    """A function from a guess and the state to a plan and its cost."""
    solver, limits = _casadi(plugin, plant)

    def step(guess, state):
        found = solver(x0=guess, p=state, **limits)
        return np.ravel(found["x"]), float(found["f"]) if solver.stats()["success"] else GAVE_UP

    return step


def ours(plant, **settings):
    """The same, warm-started and under `jit`."""

    @jax.jit
    def solve(guess, state, last):
        return jaxsqp.solve(
            plant.model, guess, warm_start=last, **plant.keywords(state, **settings)
        )

    given = plant.keywords(plant.start, **settings)
    last = jaxsqp.initial_result(plant.model, plant.held(plant.start), **given)

    def step(guess, state):
        nonlocal last
        last = solve(guess, state, last)
        costs = {jaxsqp.Status.SUCCESS: float(last.fun), jaxsqp.Status.INFEASIBLE: GAVE_UP}
        return np.asarray(last.x), costs.get(int(last.status), WRONG)

    return step


def _steered(plant, seed):
    """The states that IPOPT leads to, and its cost at each."""
    step, rng = peer("ipopt", plant), np.random.default_rng(seed)
    state, guess, found = plant.start, plant.held(plant.start), []
    for _ in range(STEPS):
        plan, cost = step(guess, state)
        found.append((state, cost))
        state = plant.advance(state, plant.first_control(plan), np) + rng.normal(
            0, NOISE, state.size
        )
        guess = plant.shifted(plan)
    return found


def _agrees(cost, best):
    return cost == best if best == GAVE_UP else cost <= best + 1e-3 * (1 + best)


def _replay(solver, plant, course):
    """The wait is the set-up and two solves. The steps are the others."""
    began, seconds, right = time.perf_counter(), [], 0
    step, guess = solver(plant), plant.held(plant.start)
    for state, best in course:
        plan, cost = step(guess, state)
        seconds.append(time.perf_counter() - began)
        right, guess = right + _agrees(cost, best), plant.shifted(plan)
        began = time.perf_counter()
    times = (sum(seconds[:2]), 1e3 * np.median(seconds[2:]), 1e3 * max(seconds[2:]))
    return f"{right} of {STEPS}", *(figures(own, 2) for own in times)


def our_batch(plant, guesses, states, **settings):
    def solve():
        found = jaxsqp.solve_batch(plant.model, guesses, **plant.keywords(states, **settings))
        return np.where(found.success, found.fun, WRONG)

    return solve


def fatrop_batch(plant, guesses, states):
    solver, limits = _casadi("fatrop", plant)
    mapped = solver.map(len(states), "thread", os.cpu_count())
    return lambda: np.ravel(mapped(x0=guesses.T, p=states.T, **limits)["f"])


def _throughput(solver, size):
    """Cold starts of the balancing cart-pole. Every eighth answer is checked against IPOPT's."""
    states = np.random.default_rng(0).uniform(-0.5, 0.5, (size, BALANCE.start.size))
    guesses, step = np.array([BALANCE.held(state) for state in states]), peer("ipopt", BALANCE)
    costs, _, seconds = timed(lambda: solver(BALANCE, guesses, states), seconds=3)
    share = np.mean([_agrees(costs[k], step(guesses[k], states[k])[1]) for k in range(0, size, 8)])
    return figures(share * size / seconds), f"{share:.0%}"


LOOPS = {
    "jaxsqp": ours,
    "fatrop": functools.partial(peer, "fatrop"),
    "IPOPT": functools.partial(peer, "ipopt"),
}
BATCHES = {"jaxsqp": our_batch, "fatrop": fatrop_batch}


def run(request):
    def alone(function, *arguments):
        return isolated(function, *arguments, seconds=request.seconds)[0]

    def loops():
        for title, plant in request.chosen_problems(PLANTS).items():
            course = _steered(plant, request.seed)
            for name, solver in request.chosen_solvers(LOOPS).items():
                yield title, name, *alone(_replay, solver, plant, course)

    print_table(("Plant", "Solver", "Right", "Wait, s", "Median step, ms", "Worst, ms"), loops())
    if request.chosen_problems({"batch": BALANCE}):
        size, solvers = request.scaled(BATCH), request.chosen_solvers(BATCHES).items()
        print()
        print_table(
            (f"{size} cart-poles", "Solves a second", "Verified"),
            ((name, *alone(_throughput, solver, size)) for name, solver in solvers),
        )
