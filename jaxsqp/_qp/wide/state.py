"""What the wide solver works on: a QP with the measures that free it of units, and an iterate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, highest, largest, tiny
from jaxsqp._qp.linf import LinfQP

LEAST_STIFFNESS = 1e-3  # of a variable, as a share of the mean
FLATTENING = 1e-3  # the shift, as a share of the stiffness, that cancels H's negative diagonal
LINEAR = 1e-2  # and as a share of the slope, which is all that a linear problem has
ROWS_PULL = 0.1  # the share of the steepest row's pull that stands for a slope of 0


class Sides(NamedTuple):
    """A QP, its table of limits, and those measures."""

    qp: LinfQP
    limits: Array
    present: Array  # the finite sides
    fixed: Array  # the variables whose bounds meet
    noise: Array
    width: Array  # how far each column moves when p moves by its scale
    compliance: Array  # how far it would yield to a unit multiplier, were H diagonal
    theta: Array  # the violation at p = 0
    slope: Array  # the mean change in g·p when one variable moves by its scale
    stiffness: Array  # and the mean curvature, in the same units
    concavity: Array  # each −Hⱼⱼ that is positive

    @property
    def may_raise_mu(self) -> Array:
        return self.qp.most_mu > self.qp.mu

    def equations(self, elastic: Array) -> Array:
        """The columns whose two sides coincide. The upper side stands for both."""
        is_eq = jnp.pad(self.qp.is_eq, (self.qp.size, 0))
        return self.fixed | (~elastic & (is_eq | (self.qp.columns == 0)))

    def inequalities(self, elastic: Array) -> Array:
        """The other sides."""
        return self.present & ~self.equations(elastic)

    def room(self, w: Array, elastic: Array) -> Array:
        """limits − A·w. While ζ is held at 0, its cap is no limit."""
        return jnp.where(elastic | (self.qp.columns > 0), self.limits - self.qp.apply(w), 0)

    def added_diagonal(self, shift: Array) -> Array:
        """What a shift adds to H. A few concave variables must not make it damp all the others."""
        share = jnp.minimum(shift / (FLATTENING * self.stiffness), 1)
        return shift / self.qp.scale**2 + share * self.concavity

    def bend(self, p: Array, shift: Array) -> Array:
        """Hp, with H shifted."""
        return self.qp.hessian.times(p) + self.added_diagonal(shift) * p

    def gradient_at(self, w: Array, mu: Array, shift: Array) -> Array:
        """The gradient of the QP's objective."""
        return jnp.append(mu + self.qp.nu * w[0], self.qp.gradient + self.bend(w[1:], shift))


def measure(qp: LinfQP) -> Sides:
    """The table and the measures of a QP."""
    eps, n, m = epsilon(qp.gradient), qp.gradient.size, qp.values.size
    widths = qp.jacobian.row_sizes(qp.scale)
    widest = jnp.maximum(largest(widths), eps)
    slope = qp.sizes.mean(jnp.abs(qp.gradient * qp.scale))
    slope = jnp.where(slope > 0, slope, ROWS_PULL * qp.mu * widest)
    diagonal = qp.hessian.diagonal()
    curvature = jnp.abs(diagonal) * qp.scale**2
    stiffness = jnp.maximum(qp.sizes.mean(curvature), LINEAR * slope)
    least = jnp.maximum(LEAST_STIFFNESS * stiffness, LINEAR * slope)
    of_p = qp.scale**2 / jnp.maximum(curvature, least)
    of_rows = qp.jacobian.map(jnp.square).times(of_p)
    of_zeta = jnp.maximum(jnp.sum(of_rows) / jnp.maximum(qp.sizes.m, 1), eps / qp.mu)
    limits = qp.limits()
    present = limits < 1 / tiny(limits)
    return Sides(
        qp=qp,
        limits=jnp.where(present, limits, 0),
        present=present,
        fixed=jnp.pad(qp.lower == qp.upper, (1, m)),
        noise=jnp.pad(qp.noise, (n + 1, 0)),
        width=jnp.concatenate([widest[None], qp.scale, jnp.maximum(widths, eps**0.5 * widest)]),
        compliance=jnp.concatenate([of_zeta[None], of_p, jnp.maximum(of_rows, eps**0.5 * of_zeta)]),
        theta=highest(-limits[:, n + 1 :]),
        slope=slope,
        stiffness=stiffness,
        concavity=jnp.maximum(-diagonal, 0),
    )


class Iterate(NamedTuple):
    """The solver's workspace. The tables are shaped as in `linf.py`."""

    w: Array
    multipliers: Array
    slacks: Array  # of the interior-point steps
    held: Array  # the working set, or the one that those steps are heading for
    interior: Array  # the steps are interior-point ones, and not polishes
    off_centre: Array  # the next one is the first of those, and needs a start
    elastic: Array  # ζ is free. Otherwise it is 0, and an equality is one equation
    mu: Array
    shift: Array  # added to H, in units of the variables' scales
    likely_shift: Array  # the first to try, if one is needed
    stiffness: Array  # of the H that those are for
    nonconvex: Array
    sharp_rows: Array  # how to factorise. Each failure tries the other way
    steps: Array
    changes: Array  # that the last polish asked of the working set
    best: Array  # the least duality gap and violation that the interior-point steps have reached
    futile: Array  # full ones, since one of those last fell by much
    gap: Array  # for each inequality, with which the next interior-point steps should start
    outcome: Array


class Outcome:
    """How a QP ended."""

    UNFINISHED = 0
    FAILED = 1
    PARTIAL = 2  # on the way to ζ = 0, which is a good step too
    SOLVED = 3


def before_any(held: Array, dtype: jnp.dtype, size: int) -> Iterate:
    """The workspace of a solver that has only a guess at the working set."""
    none, no, zero = jnp.int32(0), jnp.asarray(False), jnp.zeros((), dtype)
    w, table = jnp.zeros(size, dtype), jnp.zeros(held.shape, dtype)
    outcome = none + Outcome.FAILED
    flags, sizes = (no, no, no), (zero, zero, zero, zero)
    progress = (none, none, jnp.full(2, jnp.inf, dtype), none)
    return Iterate(w, table, table + 1, held, *flags, *sizes, no, no, *progress, zero, outcome)
