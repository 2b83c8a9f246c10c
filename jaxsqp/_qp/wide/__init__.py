"""A QP solver that changes many constraints at once, in steps of one factorisation each.

It suits accelerators and large problems, and it is the one that can make H convex.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import epsilon, repeat, select
from jaxsqp._linalg.matrices import Jacobian, LowRank
from jaxsqp._linalg.systems import rigidity, system
from jaxsqp._qp.linf import Duals, LinfQP, QPSolution
from jaxsqp._qp.wide.iterate import Iterate, completed, inside
from jaxsqp._qp.wide.newton import Geometry, geometry
from jaxsqp._qp.wide.steps import MOST_STEPS, step

CARRIED = 0.1  # of its shift, with which a hurried solver begins the next QP
SETTLED = 3  # changes to the working set, up to which the next QP tries it as a guess
SHIFT_DECAY = 0.2  # from one QP to the next


def _begin(qp: LinfQP, shape: Geometry, guess: Duals, last: Iterate, firm: bool) -> Iterate:
    """The first iterate of a QP, from the solution of the last one."""
    rows = jnp.maximum(qp.sides(guess.multipliers, -1), 0)
    bounds = last.multipliers[1 : 2 * qp.gradient.size + 2]
    bounds = jnp.where(guess.working_set[1 : bounds.size + 1] & last.solved & firm, bounds, 0)
    is_firm = firm & guess.working_set[0]
    spare = jnp.maximum(qp.mu - jnp.sum(rows), jnp.where(is_firm, -jnp.inf, 0))
    # The shift of a QP that failed may have grown without limit.
    shift, likely = jnp.where(
        last.steps > MOST_STEPS, 0, jnp.stack([last.shift, last.likely_shift])
    )
    return Iterate.before_any(guess.working_set, qp.gradient)._replace(
        multipliers=jnp.concatenate([spare[None], bounds, rows]),
        slacks=jnp.ones_like(last.slacks),
        held=completed(qp, shape, guess.working_set, is_firm),
        firm=is_firm,
        shift=firm * CARRIED * shift,
        likely_shift=SHIFT_DECAY * jnp.maximum(shift, likely),
        wrong=jnp.int32(last.held.size),
        gain=last.gain * last.solved,
        finished=jnp.asarray(False),
    )


@dataclasses.dataclass(frozen=True)
class Wide:
    """A `QPSolver` for any H and J."""

    definite: bool  # H is positive definite by construction
    use_osqp: bool  # to find the working set, which is then polished
    steps_per_call: int | None  # a fixed number needs no decision from an accelerator's host
    # A large problem cannot afford a dozen steps in each QP. So each stops early and hands its
    # interior point on, and μ is raised to meet the rows without solving again.
    hurried: bool

    def workspace(self, duals: Duals, x: Array) -> Iterate:
        return Iterate.before_any(duals.working_set, x)

    def solve(self, qp: LinfQP, guess: Duals, workspace: Iterate) -> tuple[QPSolution, Iterate]:
        shape, n = geometry(qp, self.definite), qp.gradient.size
        factorise = system(qp.hessian, qp.jacobian)
        begun = _begin(qp, shape, guess, workspace, self.hurried)
        if not self.definite:  # a singular H, as of a linear problem, must still factorise
            floor = epsilon(qp.gradient) * shape.stiffness
            begun = begun._replace(shift=jnp.maximum(begun.shift, floor))
        multipliers = begun.multipliers
        if self.hurried and not self.use_osqp:
            unsettled = workspace.interior & ((workspace.wrong > SETTLED) | ~workspace.solved)
            begun = select(
                unsettled,
                inside(qp, shape, begun, multipliers, begun.firm & (begun.gain > 0)),
                begun,
            )
        at = select(workspace.finished, begun, workspace)

        take_step = functools.partial(
            step, qp, shape, factorise, multipliers, self.hurried, self.use_osqp
        )
        if self.steps_per_call is None:
            at = lax.while_loop(lambda at: ~at.finished, take_step, at)
        else:
            at = repeat(self.steps_per_call, lambda _, a: select(a.finished, a, take_step(a)), at)
        if self.hurried:
            at = at._replace(wrong=jnp.sum(at.held != guess.working_set, dtype=at.wrong.dtype))

        found = jnp.where(at.held | at.interior, jnp.maximum(at.multipliers, 0), 0)
        first, second = qp.fold(found)
        duals = Duals(first - second, at.held)
        at_lower, at_upper, _ = duals.members(n)
        # Interior-point steps only come close to a bound, and closing the gap could break rows.
        p = jnp.where(at_lower, qp.lower, jnp.where(at_upper, qp.upper, at.w[1:]))
        p = jnp.clip(jnp.where(at.interior, at.w[1:], p), qp.lower, qp.upper)
        # The multipliers of an unsolved QP mean nothing.
        duals = duals._replace(multipliers=jnp.where(at.solved, first - second, guess.multipliers))
        # Hurried interior-point steps may foresee ζ = 0 long before they reach it.
        meets_rows = at.solved & at.held[0] & (at.firm | ~at.interior | (not self.hurried))
        solution = QPSolution(
            p=p,
            zeta=jnp.where(meets_rows, 0, qp.violation(p)),
            duals=duals,
            firm=at.firm | ~at.solved,
            cap_multiplier=jnp.where(at.solved & at.held[n + 1], found[n + 1], 0),
            curvature=jnp.maximum(at.curvature, 0),
            nonconvex=at.nonconvex,
            finished=at.finished,
        )
        return solution, at

    def shortest(self, jacobian: Jacobian, rows: Array, scale: Array, change: Array) -> Array:
        stiffness = 1 / jnp.where(scale > 0, scale, epsilon(scale) ** 2) ** 2
        compliance = jacobian.map(jnp.square).times(scale**2)
        d = jnp.where(rows & (compliance > 0), rigidity(jacobian, scale) / compliance, 0)
        solve = system(LowRank.of_diagonal(stiffness), jacobian)(d, jnp.zeros_like(scale))

        def refine(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            t, multipliers = last
            pushed = multipliers + d * (jacobian.times(t) - change)
            dt = -solve(stiffness * t + jacobian.transposed_times(pushed))
            return t + dt, pushed + d * jacobian.times(dt)

        t, _ = repeat(2, refine, (jnp.zeros_like(scale), jnp.zeros_like(change)))
        return jnp.where(scale > 0, t, 0)
