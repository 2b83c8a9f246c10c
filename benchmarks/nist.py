"""NIST's 27 nonlinear regressions from both starts, against their certified values.

`--data` names a folder with the `.dat` files of NIST's Statistical Reference Datasets.
"""

import re
import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxsqp
from benchmarks.tables import print_table, progress

SYMBOLS = {name: getattr(jnp, name) for name in ("arctan", "cos", "exp", "log", "pi", "sin")}
HEADER = (
    *("Solver", "Solved", "Other claims of success", "Median evaluations"),
    *("Median digits of the deviations", "Unsolved"),
)


class Regression(NamedTuple):
    residuals: Any
    starts: np.ndarray
    values: np.ndarray
    deviations: np.ndarray
    squares: float


def read(path):
    """A file states its model in Fortran's notation, as `y = ... + e`."""
    head, _, tail = path.read_text().rpartition("Data:")
    names, *rows = tail.splitlines()
    known = SYMBOLS | dict(zip(names.split(), np.loadtxt(rows, unpack=True), strict=True))
    sides = re.search(r"(?ms)^ *(y|log\[y\]) *=(.*?)\+ +e *$", head.replace("\r", ""))
    text = " ".join(sides.expand(r"\2 - \1").translate(str.maketrans("[]", "()")).split())
    formula = re.sub(r"b(\d)", r"b[\1 - 1]", text)
    table = np.loadtxt(re.findall(r"(?m)^ *b\d =(.*)", head), unpack=True)
    squares = float(re.search(r"Sum of Squares: +(\S+)", head)[1])
    residuals = eval(f"lambda b: {formula}", {"__builtins__": {}, **known})
    return Regression(residuals, table[:2], *table[2:], squares)


def ours(residuals, start, **settings):
    found = jaxsqp.least_squares(residuals, start, options=jaxsqp.Options(**settings))
    return found.x, found.success, int(found.nfev), jaxsqp.covariance(residuals, found)


def by_scipy(residuals, start):
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    limits = {"ftol": 1e-12, "xtol": 1e-12, "gtol": None, "max_nfev": 2000, "x_scale": "jac"}
    with np.errstate(all="ignore"):
        found = scipy.optimize.least_squares(
            lambda b: np.array(values(b)), start, lambda b: np.array(jacobian(b)), **limits
        )
    inverse = np.linalg.pinv(found.jac, 0)
    variance = 2 * found.cost / (found.fun.size - start.size)
    return found.x, found.success, found.nfev, variance * inverse @ inverse.T


def digits(found, certified):
    return -np.log10(np.abs(np.asarray(found) / certified - 1).max() + 1e-16)


def _row(title, solver, problems):
    counts, precisions, unsolved, claims = [], [], [], 0
    for name, problem in problems.items():
        for number, start in enumerate(problem.starts, 1):
            x, claimed, nfev, covariance = solver(problem.residuals, start)
            squares = np.sum(np.square(problem.residuals(x)))
            progress(f"{title} on {name}, start {number}: {squares:.6g} in {nfev} evaluations")
            if claimed and (digits(x, problem.values) >= 4 or digits(squares, problem.squares) > 8):
                counts.append(nfev)
                precisions.append(digits(np.diag(covariance) ** 0.5, problem.deviations))
            else:
                unsolved.append(f"{name} from start {number}")
                claims += bool(claimed)
    medians = (f"{statistics.median(own or [np.nan]):.3g}" for own in (counts, precisions))
    return title, f"{len(counts)} of {2 * len(problems)}", claims, *medians, ", ".join(unsolved)


def run(request):
    problems = {name: read(path) for name, path in request.chosen_files(".dat").items()}
    solvers = request.chosen_solvers({"jaxsqp": ours, "SciPy": by_scipy})
    print_table(HEADER, (_row(*pair, problems) for pair in solvers.items() if problems))
