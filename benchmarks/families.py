"""Families of problems that differ in a parameter, written once for JAX and for CasADi."""

import dataclasses
from collections.abc import Callable

import numpy as np

from benchmarks.problem import Problem

RETURNS = np.linspace(0.02, 0.2, 60)
FACTORS = np.random.default_rng(1).normal(0, 0.15, (5, 60))


@dataclasses.dataclass(frozen=True)
class Family:
    """A model for `Problem.of` with one vector of parameters, and the usual size of its batch."""

    model: Callable
    x0: list
    bounds: tuple
    parameters: tuple  # the corners of the box they are drawn from
    size: int

    def draw(self, count):
        return np.random.default_rng(7).uniform(*self.parameters, (count, len(self.parameters[0])))

    def problem(self):
        return Problem.of(self.model, self.x0, *self.bounds, args=(self.draw(1)[0],))


def hs71(ops, x, p):
    """Hock–Schittkowski 71, with the right-hand sides as parameters."""
    cost = x[2] + x[0] * x[3] * ops.sum(x[:3])
    return cost, [p[0] - x[0] * x[1] * x[2] * x[3]], [ops.sum(x**2) - p[1]]


def arm(ops, x, p):
    """Seven unit links reach the point p, and no joint enters a disc."""
    u, v = (ops.cumsum(wave(ops.cumsum(x))) for wave in (ops.cos, ops.sin))
    return ops.sum(x**2), [1 - (u - 3.5) ** 2 - (v - 0.4) ** 2], [u[6] - p[0], v[6] - p[1]]


def car(ops, x, p):
    """Fifteen speeds and turns take a unicycle past a disc, towards a goal."""
    heading = ops.cumsum(x[15:]) / 5
    u, v = (ops.cumsum(x[:15] * wave(heading)) / 5 for wave in (ops.cos, ops.sin))
    miss = (u[14] - p[0]) ** 2 + (v[14] - p[1]) ** 2
    return 5 * miss + ops.sum(x**2) / 10, [0.25 - (u - 1.5) ** 2 - (v - p[2]) ** 2], []


def portfolio(ops, x, p):
    """Sixty weights give the most return after trading costs, with variance at most p[0]."""
    risk = ops.sum(RETURNS * x**2) + sum(ops.sum(factor * x) ** 2 for factor in FACTORS)
    trading = ops.sum((1e-4 + (x - 1 / 60) ** 2) ** 0.75)
    return p[1] * trading - ops.sum(RETURNS * x), [risk - p[0]], [ops.sum(x) - 1]


FAMILIES = {
    "hs71": Family(hs71, [1, 5, 5, 1], (1, 5), ([20, 35], [30, 45]), 4096),
    "arm": Family(arm, [0.5, 0.1] + [0] * 5, (-1.2, 1.2), ([4.5, 2], [5.8, 3.2]), 2048),
    "car": Family(car, [0.5] * 15 + [0] * 15, (-2, 2), ([2.5, -0.5, 0.1], [3.5, 0.5, 0.4]), 256),
    "portfolio": Family(portfolio, [1 / 60] * 60, (0, 0.2), ([0.004, 0.02], [0.012, 0.1]), 128),
}
