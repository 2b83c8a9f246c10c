"""Problems and independent checks that several test files share."""

import dataclasses
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp

ROOT = Path(__file__).parent.parent
DEFAULT = jaxsqp.Options()
# Leaving BoxOSQP out shortens the tracing of a vectorised solve.
QUICK = jaxsqp.Options(qp="active-set")
# The least solver, for a test of what surrounds the method.
BARE = jaxsqp.Options(qp="active-set", safeguards=False, scaling=False)
# For a test that would spend longer running without the optimiser than compiling with it.
OPTIMISED = {"xla_backend_optimization_level": 1}

HS71_START = np.array([1.0, 5.0, 5.0, 1.0])
HS71_RHS = np.array([25.0, 40.0])
# Hock and Schittkowski's published solution.
HS71_X = np.array([1.0, 4.7429994, 3.8211503, 1.3794082])
HS71_F = 17.0140173


def hs71_f(x, rhs):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def hs71_ineq(x, rhs):
    return rhs[0] - x[0] * x[1] * x[2] * x[3]


def hs71_eq(x, rhs):
    return (x * x).sum() - rhs[1]


HS71 = {"ineq": hs71_ineq, "eq": hs71_eq, "bounds": (1, 5)}


def solve(f, x0, options=DEFAULT, **settings):
    """On the Python loop unless it is traced, so that the tests share a few cores."""
    return jaxsqp.solve(f, x0, options=dataclasses.replace(options, loop="python"), **settings)


def prepared(f, x0, level=None, **problem):
    """A function that solves it. With a `level`, the functions take that number after x."""

    def solve_it(x0=x0, level=level, **settings):
        args = () if level is None else (float(level),)
        return solve(f, x0, args=args, **problem | settings)

    return solve_it


def many_solves(function, compiler_options=None, **settings):
    """For a test with hundreds of iterations, which repay compiling the `while_loop`."""

    def solved(x0, *args):
        return jaxsqp.solve(function, x0, args=args, **settings)

    return jax.jit(solved, compiler_options=compiler_options)


def both_modes(function):
    """A vector function's value, and its Jacobian by each mode, from a single call of it."""

    @jax.jit
    def differentiated(p):
        value, push = jax.linearize(function, p)
        return value, jax.jacfwd(push)(p), jax.jacrev(push)(p)

    return differentiated


def solve_hs71(rhs=HS71_RHS, x0=HS71_START, solve=solve, **settings):
    return solve(hs71_f, x0, args=(rhs,), **HS71, **settings)


def hs71_sides(count, seed=0):
    return np.random.default_rng(seed).uniform([20, 35], [30, 45], (count, 2))


def hs71_kkt_error(result, rhs):
    """The worst KKT residual, from derivatives written out in NumPy."""
    x = np.asarray(result.x, float)
    ineq, eq, lower, upper = (np.asarray(part, float) for part in result.multipliers)
    total = x[:3].sum()
    gradient = np.array([x[3] * (total + x[0]), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])
    stationarity = gradient - ineq * x.prod() / x + eq * 2 * x - lower + upper
    c, h = hs71_ineq(x, rhs), hs71_eq(x, rhs)
    signs = np.minimum(np.hstack([ineq, lower, upper, -c, x - 1, 5 - x]), 0)
    gaps = np.hstack([ineq * c, lower * (x - 1), upper * (5 - x)])
    return np.abs(np.hstack([stationarity, h, signs, gaps])).max()


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def lane(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)


def python_command(code):
    return [sys.executable, "-W", "error", "-c", textwrap.dedent(code)]


def python_environment(**variables):
    """A child imports these helpers, and the very package that is under test."""
    folders = (ROOT / "tests", Path(jaxsqp.__file__).parents[1])
    return {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, folders)), **variables}


def run_python(code, cwd=None, timeout=300, **variables):
    """Run code in a fresh interpreter, where a warning is an error, and return its output."""
    done = subprocess.run(
        python_command(code),
        env=python_environment(**variables),
        cwd=cwd,
        timeout=timeout,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
