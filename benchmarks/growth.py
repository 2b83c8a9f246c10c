"""One solve at 10, 100 and 1,000 variables, with half as many constraints, beside SLSQP."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import solvers
from benchmarks.problem import Problem
from benchmarks.tables import figures, print_table
from benchmarks.timing import timed
from benchmarks.verdict import is_solution, measurer

SIZES = {str(n): n for n in (10, 100, 1000)}
SOLVERS = {
    "jaxsqp": solvers.ours,
    # The problem is sparse, which the default finds out at 1,000 variables.
    "jaxsqp, dense": functools.partial(solvers.ours, structure="dense"),
    "SLSQP": solvers.slsqp,
}


def chain(n):
    """Points in the plane, drawn to their own targets and to each other, each within a disc."""
    targets = np.random.default_rng(0).normal(size=n)

    def f(x):
        return jnp.sum((x - targets) ** 2) + 0.5 * jnp.sum((x[2:] - x[:-2]) ** 2)

    def discs(x):
        return x[0::2] ** 2 + x[1::2] ** 2 - 0.5

    return Problem(f, discs, None, np.full(n, -2.0), np.full(n, 2.0), np.zeros(n))


def _rows(request):
    for n in request.chosen_problems(SIZES).values():
        for name, solver in request.chosen_solvers(SOLVERS).items():
            jax.clear_caches()  # a solver must not inherit the last one's program
            problem = chain(n)
            outcome, first, warm = timed(functools.partial(solver, problem))
            verified = outcome.claimed and is_solution(measurer(problem)(outcome.x))
            times = f"{first:.1f}", figures(warm * 1e3), figures(warm * 1e3 / max(outcome.nit, 1))
            yield name, f"{n:,}", "yes" if verified else "no", outcome.nit, *times


def run(request):
    times = ("First call, s", "Solve, ms", "Iteration, ms")
    print_table(("Solver", "Variables", "Verified", "Iterations", *times), _rows(request))
