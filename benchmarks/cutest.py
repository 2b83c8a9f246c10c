"""Reliability and the time of one solve, on CUTEst problems as sif2jax ships them."""

import csv
import functools
import importlib
import importlib.util
import re
import statistics
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks import solvers
from benchmarks.problem import Problem, is_solution, print_table, timed

HOCK_SCHITTKOWSKI = r"HS\d+"
LIMITS = {"feasible": 1e-6, "optimal": 1e-6, "stationary": 1e-5}
FLOAT32_LIMITS = {"feasible": 1e-3, "optimal": 1e-4, "stationary": 1e-2}
SOLVERS = {
    "jaxsqp": solvers.ours,
    "jaxsqp, active-set": functools.partial(solvers.ours, qp="active-set"),
    "jaxsqp, exact": functools.partial(solvers.ours, hessian="exact"),
    "jaxsqp, float32": functools.partial(solvers.ours, dtype=np.float32),
    "SLSQP": solvers.slsqp,
    "IPOPT": solvers.ipopt,
}


def _import_alone(module):
    """Import a module without running its packages, which load every problem there is."""
    parts = module.split(".")
    for end in range(1, len(parts)):
        package = ".".join(parts[:end])
        if package not in sys.modules:
            sys.modules[package] = importlib.util.module_from_spec(
                importlib.util.find_spec(package)
            )
    return importlib.import_module(module)


def load(name, module):
    source = getattr(_import_alone(f"sif2jax.cutest.{module}"), name)()
    x0, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), source.y0))

    def f(x):
        return jnp.reshape(source.objective(unravel(x), source.args), ()).astype(float)

    def rows(x, which, sign):
        return sign * ravel_pytree(source.constraint(unravel(x))[which])[0].astype(float)

    ineq, eq = (
        g if hasattr(source, "constraint") and jax.eval_shape(g, x0).size else None
        for g in (lambda x: rows(x, 1, -1), lambda x: rows(x, 0, 1))
    )
    sides = source.bounds or (x0 - np.inf, x0 + np.inf)
    return Problem(
        f, ineq, eq, *(np.asarray(ravel_pytree(part)[0], float) for part in (*sides, x0))
    )


def problems(*patterns):
    """The name, the problem and the best known objective of each that matches every pattern."""
    with Path(__file__).with_name("cutest.csv").open() as table:
        for row in csv.DictReader(table):
            if all(re.fullmatch(pattern, row["name"]) for pattern in patterns):
                best = float(row["best"]) if row["best"] else None
                yield row["name"], load(row["name"], row["module"]), best
                jax.clear_caches()


def _reliability_row(solver, only):
    single = "float32" in solver
    limits = FLOAT32_LIMITS if single else LIMITS
    lies = limits if single else {name: 100 * limit for name, limit in limits.items()}
    iterations, unsolved, false = {}, [], 0
    for name, problem, best in problems(only, HOCK_SCHITTKOWSKI if single else ".*"):
        outcome = SOLVERS[solver](problem)()
        measured = problem.judge()(outcome.x)
        print(solver, name, outcome.claimed, outcome.nit, *measured, file=sys.stderr)
        if outcome.claimed and is_solution(measured, best, **limits):
            iterations[name] = outcome.nit
        else:
            unsolved.append(name)
            false += outcome.claimed and not is_solution(measured, best, **lies)
    classic = [nit for name, nit in iterations.items() if re.fullmatch(HOCK_SCHITTKOWSKI, name)]
    solved = f"{len(iterations)} / {len(iterations) + len(unsolved)}"
    median = f"{statistics.median(classic or [0]):g}"
    return solver, solved, len(classic), false, median, ", ".join(unsolved)


def reliability(arguments):
    chosen = [name for name in SOLVERS if re.fullmatch(arguments.solvers, name)]
    header = (
        "Solver",
        "Solved",
        "Of them HS",
        "False successes",
        "Median iterations on HS",
        "Unsolved",
    )
    print_table(header, (_reliability_row(name, arguments.only) for name in chosen))


def latency(arguments):
    times = []
    for name, problem, best in problems(arguments.only, HOCK_SCHITTKOWSKI):
        runs = [timed(functools.partial(SOLVERS[one], problem)) for one in ("jaxsqp", "SLSQP")]
        judge = problem.judge()
        if all(run[0].claimed and is_solution(judge(run[0].x), best) for run in runs):
            times.append([run[1:] for run in runs])
        else:
            print(f"Left out, as one of the two fails: {name}", file=sys.stderr)
    (our_first, our_warm), (first, warm) = np.transpose(times, (1, 2, 0))
    speed_up, wait = statistics.geometric_mean(warm / our_warm), np.median(our_first / first)
    rows = [
        (
            "Compiled solve",
            *(f"{np.median(t) * 1e6:,.0f} µs" for t in (our_warm, warm)),
            f"{speed_up:.1f}× faster",
        ),
        (
            "First answer",
            *(f"{np.median(t):.2f} s" for t in (our_first, first)),
            f"{wait:.1f}× slower",
        ),
    ]
    print_table((f"On {len(times)} problems", "jaxsqp", "SLSQP", "Ratio"), rows)
