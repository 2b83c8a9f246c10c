"""One solve at 10, 100 and 1,000 variables, with half as many constraints, beside SLSQP."""

import functools
import re

import jax.numpy as jnp
import numpy as np

from benchmarks import solvers
from benchmarks.problem import Problem, is_solution, print_table, timed


def chain(n):
    """Points in the plane, drawn to their own targets and to each other, each within a disc."""
    targets = np.random.default_rng(0).normal(size=n)

    def f(x):
        return jnp.sum((x - targets) ** 2) + 0.5 * jnp.sum((x[2:] - x[:-2]) ** 2)

    def discs(x):
        return x[0::2] ** 2 + x[1::2] ** 2 - 0.5

    return Problem(f, discs, None, np.full(n, -2.0), np.full(n, 2.0), np.zeros(n))


def growth(arguments):
    chosen = {
        "jaxsqp": solvers.ours,
        "jaxsqp, active-set": functools.partial(solvers.ours, qp="active-set"),
        "SLSQP": solvers.slsqp,
    }

    def rows():
        for n in (10, 100, 1000):
            for name, solver in chosen.items():
                if re.fullmatch(arguments.only, str(n)) and re.fullmatch(arguments.solvers, name):
                    problem = chain(n)
                    outcome, first, warm = timed(functools.partial(solver, problem))
                    verified = "yes" if is_solution(problem.judge()(outcome.x)) else "no"
                    times = (
                        f"{max(first - warm, 0):.1f}",
                        f"{warm * 1e3:,.1f}",
                        f"{warm * 1e3 / outcome.nit:,.3f}",
                    )
                    yield name, f"{n:,}", verified, outcome.nit, *times

    header = (
        "Solver",
        "Variables",
        "Verified",
        "Iterations",
        "Compile, s",
        "Solve, ms",
        "Iteration, ms",
    )
    print_table(header, rows())
