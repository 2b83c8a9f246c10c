"""A flat test problem, a verdict on a point that trusts no solver, and timing."""

import dataclasses
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise f subject to ineq <= 0, eq = 0 and bounds. Each function takes (x, *args)."""

    f: Callable
    ineq: Callable | None
    eq: Callable | None
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray

    @property
    def constraints(self):
        """As keywords of `jaxsqp.solve`."""
        return {"ineq": self.ineq, "eq": self.eq, "bounds": (self.lower, self.upper)}

    def judge(self):
        """A function of (x, *args) that gives f, the violation and the relative KKT residual."""

        def one_sided(x, *args):
            signed = ((1, self.ineq), (1, self.eq), (-1, self.eq))
            rows = [sign * g(x, *args) for sign, g in signed if g]
            return jnp.hstack([self.lower - x, x - self.upper, *rows])

        parts = (self.f, jax.grad(self.f), one_sided, jax.jacfwd(one_sided))
        evaluate = jax.jit(lambda *point: [part(*point) for part in parts])

        def measure(x, *args):
            f, gradient, rows, normals = map(np.asarray, evaluate(np.asarray(x, float), *args))
            if np.isnan(rows).any() or not np.isfinite(f):
                return np.inf, np.inf, np.inf
            return float(f), max(rows.max(), 0), _kkt_residual(gradient, rows, normals)

        return measure


def _kkt_residual(gradient, rows, normals):
    """The least that non-negative multipliers leave of stationarity and complementarity."""
    close = rows > -0.01 * np.abs(normals).max(axis=1, initial=1)
    columns = np.hstack([normals[close], np.diag(rows[close].clip(max=0))]).T
    left = np.pad(-gradient, (0, close.sum()))
    if not np.isfinite(columns).all() or not np.isfinite(left).all():
        return np.inf
    if close.any():
        columns /= np.linalg.norm(columns, axis=0).clip(min=1e-300)
        left -= columns @ nnls(columns, left, maxiter=100 + 50 * close.sum())[0]
    return np.abs(left).max() / np.abs(gradient).max(initial=1)


def is_solution(measured, best=None, feasible=1e-6, optimal=1e-6, stationary=1e-5):
    """Whether a point is feasible, and either as good as the best known or a KKT point."""
    f, violation, residual = measured
    good_enough = best is not None and f - best <= optimal * max(1, abs(best))
    return violation <= feasible and (good_enough or residual <= stationary)


def timed(prepare, seconds=0.1, least=1):
    """The outcome, the time to prepare and get it, and the best time of some repeats."""
    began = time.perf_counter()
    run = prepare()
    outcome = run()
    first, repeats = time.perf_counter() - began, []
    while len(repeats) < least or (len(repeats) < 20 and sum(repeats) < seconds):
        began = time.perf_counter()
        run()
        repeats.append(time.perf_counter() - began)
    return outcome, first, min(repeats)


def print_table(header, rows):
    """Print each row as soon as it is known."""
    print(f"| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
