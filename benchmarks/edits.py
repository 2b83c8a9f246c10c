"""The wait for each new small problem in one process, on both loops and beside SLSQP."""

import functools
import statistics
import time

import jax
import numpy as np

from benchmarks import cutest, solvers
from benchmarks.tables import print_table, progress
from benchmarks.verdict import is_solution, measurer

SOLVERS = {
    'jaxsqp, `loop="python"`': functools.partial(solvers.ours, jit=False, loop="python"),
    'jaxsqp, `loop="jax"`': functools.partial(solvers.ours, jit=False),
    "SLSQP": solvers.slsqp,
}
COUNT = 12


def _waits(solver, problems):
    jax.clear_caches()
    for name, problem, best in problems:
        began = time.perf_counter()
        outcome = solver(problem)()
        seconds = time.perf_counter() - began
        if not (outcome.claimed and is_solution(measurer(problem)(outcome.x), best)):
            progress(f"Not solved: {name}")
            seconds = np.inf
        yield seconds


def run(request):
    listed = sorted(request.chosen_problems(cutest.CLASSIC).items())
    problems = list(cutest.problems(dict(listed[:: max(len(listed) // COUNT, 1)][:COUNT])))
    rows = []
    for name, solver in request.chosen_solvers(SOLVERS).items():
        first, *later = _waits(solver, problems)
        rows.append((name, f"{first:.2f}", f"{statistics.median(later or [np.nan]):.2f}"))
    print_table(("Solver", "First problem, s", "Each later one, s"), rows)
