"""A QP solver that changes many constraints at once, in steps of one factorisation each.

It suits accelerators and large problems, and it is the one that can make H convex.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._arrays import all_finite, epsilon, if_any, repeat, select
from jaxsqp._linalg.matrices import Jacobian, LowRank
from jaxsqp._linalg.systems import rigidity, system
from jaxsqp._qp.linf import Duals, LinfQP, QPSolution
from jaxsqp._qp.wide import osqp
from jaxsqp._qp.wide.newton import geometry
from jaxsqp._qp.wide.steps import Iterate, step, with_equalities

SHIFT_DECAY = 0.1  # from one QP to the next


@dataclasses.dataclass(frozen=True)
class Wide:
    """A `QPSolver` for any H and J."""

    use_osqp: bool  # to start a QP that has no earlier one to go by
    steps_per_call: int | None  # a fixed number needs no decision from an accelerator's host
    accuracy: float  # the share of the decrease in Ψ that a solution may miss

    def workspace(self, duals: Duals, x: Array) -> Iterate:
        none, no, zeros = (
            jnp.int32(0),
            jnp.asarray(False),
            jnp.zeros_like(duals.working_set, x.dtype),
        )
        w = jnp.zeros(x.size + 1, x.dtype)
        return Iterate(
            w, zeros, zeros, duals.working_set, no, w[0], w[0], no, none, none, none, w[0], ~no
        )

    def solve(self, qp: LinfQP, guess: Duals, workspace: Iterate) -> tuple[QPSolution, Iterate]:
        shape, factorise, n = geometry(qp), system(qp.hessian, qp.jacobian), qp.gradient.size
        rows = jnp.maximum(qp.sides(guess.multipliers, -1), 0)
        spare = jnp.maximum(qp.mu - jnp.sum(rows), 0)
        multipliers = jnp.concatenate([jnp.pad(spare[None], (0, 2 * n + 1)), rows])
        begun = self.workspace(guess, qp.gradient)._replace(
            multipliers=multipliers,
            held=with_equalities(qp, shape, guess.working_set),
            slacks=jnp.ones_like(multipliers),
            shift=epsilon(rows) * shape.stiffness,
            likely_shift=SHIFT_DECAY * jnp.maximum(workspace.shift, workspace.likely_shift),
            wrong=jnp.int32(multipliers.size),
            finished=jnp.asarray(False),
        )
        at = select(workspace.finished, begun, workspace)

        def start_by_osqp(at: Iterate) -> Iterate:
            w, found = osqp.first_answer(qp, shape, factorise, multipliers, osqp.ITERATIONS)
            held = with_equalities(qp, shape, found > 0)
            return select(all_finite(w, found), at._replace(w=w, multipliers=found, held=held), at)

        if self.use_osqp:
            at = if_any((workspace.steps == 0) & ~jnp.any(rows > 0), start_by_osqp, at)
        take_step = functools.partial(step, qp, shape, factorise, multipliers, self.accuracy)
        if self.steps_per_call is None:
            at = lax.while_loop(lambda at: ~at.finished, take_step, at)
        else:
            at = repeat(self.steps_per_call, lambda _, a: select(a.finished, a, take_step(a)), at)

        held = jnp.where(at.held, jnp.maximum(at.multipliers, 0), 0)
        first, second = qp.fold(jnp.where(at.interior, at.multipliers, held))
        duals = Duals(first - second, at.held)
        at_lower, at_upper, rows = duals.members(n)
        # Interior-point steps only come close to a bound, and closing the gap could break rows.
        p = jnp.where(at_lower, qp.lower, jnp.where(at_upper, qp.upper, at.w[1:]))
        p = jnp.clip(jnp.where(at.interior, at.w[1:], p), qp.lower, qp.upper)
        solution = QPSolution(
            p=p,
            zeta=jnp.where(at.held[0], 0, jnp.maximum(at.w[0], 0)),
            duals=duals._replace(multipliers=jnp.where(rows, duals.multipliers, 0)),
            cap_multiplier=held[n + 1],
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
