"""Hock–Schittkowski problems with other starts, units, origins and weights.

The solver sees z = origin + units * x, and weighted functions. Its answer is judged in x. Without
--only, every third problem is run.
"""

import collections
from typing import NamedTuple

import numpy as np

from benchmarks import cutest, solvers
from benchmarks.problem import Problem
from benchmarks.tables import print_table, progress
from benchmarks.verdict import USUAL, grade, measurer

KINDS = ("start", "units", "origin", "weights")
LIMITS = USUAL.times(10)  # a distant origin rounds x to about 1e-7
SOLVERS = {"jaxsqp": solvers.ours, "SLSQP": solvers.slsqp, "IPOPT": solvers.ipopt}


class Disguise(NamedTuple):
    start: np.ndarray
    origin: np.ndarray
    units: np.ndarray
    f: np.ndarray  # this and the rest are weights
    eq: np.ndarray
    ineq: np.ndarray

    def to_z(self, x):
        return self.origin + self.units * x

    def to_x(self, z):
        return (z - self.origin) / self.units


class Disguised(Problem):
    """A problem whose one argument is a `Disguise`, so that one program serves them all."""

    @classmethod
    def like(cls, plain, example):
        def weighted(name):
            g = getattr(plain, name)
            return g and (lambda z, disguise: getattr(disguise, name) * g(disguise.to_x(z)))

        return cls(*map(weighted, ("f", "ineq", "eq")), *plain.bounds(), plain.x0, (example,))

    def start(self, disguise):
        return disguise.to_z(disguise.start)

    def bounds(self, disguise):
        return disguise.to_z(self.lower), disguise.to_z(self.upper)


def draw(kind, problem, rng):
    """Every kind moves the start a little, so that no two draws are the same."""
    n, (n_ineq, n_eq) = problem.x0.size, problem.row_counts()

    def spread(wanted, decades, size):
        return 10 ** (rng.uniform(-decades, decades, size) * (kind == wanted))

    nudge = rng.normal(0, 0.5 if kind == "start" else 0.01, n) * np.abs(problem.x0).clip(min=1)
    return Disguise(
        start=np.clip(problem.x0 + nudge, *problem.bounds()),
        origin=10 ** rng.uniform(3, 9, n) * (rng.random(n) < 0.5) * (kind == "origin"),
        units=spread("units", 5, n),
        f=spread("weights", 8, ()),
        eq=spread("weights", 4, n_eq),
        ineq=spread("weights", 4, n_ineq),
    )


def _row(request, listed, title, solver):
    solved, false, each = collections.Counter(), 0, request.draws * len(listed)
    for name, problem, best in cutest.problems(listed):
        rng = np.random.default_rng(request.seed)
        drawn = [(kind, draw(kind, problem, rng)) for kind in KINDS * request.draws]
        solve, measure = solver(Disguised.like(problem, drawn[0][1])), measurer(problem)
        for kind, disguise in drawn:
            outcome = solve(disguise)
            verdict = grade(outcome.claimed, measure(disguise.to_x(outcome.x)), best, LIMITS)
            solved[kind] += verdict == "solved"
            false += verdict == "false"
            if verdict != "solved":
                progress(f"{title} on {name} with other {kind}: {verdict}")
    total = f"{solved.total():,} of {each * len(KINDS):,}"
    return title, *(f"{solved[kind]} of {each}" for kind in KINDS), total, false


def run(request):
    listed = request.chosen_problems(cutest.CLASSIC)
    if not request.only:
        listed = dict(sorted(listed.items())[::3])
    rows = [_row(request, listed, *pair) for pair in request.chosen_solvers(SOLVERS).items()]
    print_table(("Solver", *(f"Other {kind}" for kind in KINDS), "All", "False successes"), rows)
