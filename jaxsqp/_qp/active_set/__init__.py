"""A QP solver that changes one constraint at a time, which suits a small problem on a CPU."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._qp.active_set import admm, head_start
from jaxsqp._qp.active_set.basis import Basis, active_basis, empty_basis
from jaxsqp._qp.active_set.convex import convexify
from jaxsqp._qp.active_set.pivoting import solve_from
from jaxsqp._qp.active_set.whitened import WhitenedQP, whiten
from jaxsqp._qp.linf import Duals, LinfQP, Pause, QPSolution, Solved


@dataclasses.dataclass(frozen=True)
class ActiveSet:
    """A `QPSolver` for a dense H and J. It finishes each QP in one call."""

    definite: bool  # H is `Factored`. Otherwise it is `Dense`, and has to be made convex
    use_osqp: bool  # to find the working set, which is then polished

    def workspace(self, duals: Duals, x: Array) -> Basis | Duals | None:
        if not self.definite:
            return duals
        if x.size < head_start.FEWEST_VARIABLES:
            return None
        return empty_basis(x.size + 1, duals.working_set.size, x.dtype)

    def solve(self, qp: LinfQP, guess: Duals, workspace: Any, pause: Pause) -> Solved:
        if not self.definite:
            return self._solve_indefinite(qp, guess)
        hessian: Any = qp.hessian
        whitened, held = whiten(qp, hessian.inverse_root), guess.working_set.ravel()
        if workspace is None:
            basis = empty_basis(qp.size, held.size, qp.gradient.dtype)
        else:
            basis = workspace = head_start.refresh(whitened, hessian.root, held, workspace)
        return self._solve(whitened, guess, basis), workspace

    def _solve_indefinite(self, qp: LinfQP, guess: Duals) -> Solved:
        convex = convexify(qp, guess)
        whitened = whiten(qp, convex.inverse_root)
        basis = head_start.cut_off(whitened, guess, convex.pinned)
        solution = self._solve(whitened, guess, basis)
        # What a row's stiffening bore is part of its multiplier for H itself.
        found = solution.duals.multipliers
        whole = found + convex.stiffening * qp.jacobian.times(solution.p)
        found = jnp.where(qp.is_eq, whole, jnp.where(found > 0, jnp.maximum(whole, 0), 0))
        duals = solution.duals._replace(multipliers=found)
        return solution._replace(duals=duals, nonconvex=convex.nonconvex), duals

    def _solve(self, whitened: WhitenedQP, guess: Duals, basis: Basis) -> QPSolution:
        qp, held = whitened.original, guess.working_set.ravel()
        basis = head_start.with_zeta(whitened, held, basis)
        if self.use_osqp:
            held, basis = admm.working_set(whitened, held, guess.multipliers, basis)
        (w, y, found, _), held = solve_from(whitened, held, basis)
        found = found.reshape(2, -1)
        # Rounding can make the search cycle. Multipliers that then break (13) mean nothing.
        sound = jnp.sum(found[:, qp.size :]) <= 2 * (qp.mu + qp.nu * jnp.abs(w[0]) + found[1, 0])
        duals = Duals(jnp.where(sound, qp.of_rows(found), guess.multipliers), held.reshape(2, -1))
        at_lower, at_upper, _ = duals.members()
        p = jnp.where(at_lower, qp.lower, jnp.where(at_upper, qp.upper, w[1:]))
        return QPSolution(
            p=jnp.clip(p, qp.lower, qp.upper),
            zeta=jnp.where(held[0], 0, jnp.maximum(w[0], 0)),
            duals=duals,
            raised_mu=jnp.asarray(False),
            shortfall=jnp.zeros_like(qp.mu),
            cap_multiplier=found[1, 0],
            curvature=y[1:] @ y[1:],
            nonconvex=jnp.asarray(False),
            finished=jnp.asarray(True),
        )

    def shortest(self, jacobian: Any, rows: Array, scale: Array, change: Array) -> Array:
        basis = active_basis(jacobian.array * scale, rows)
        return scale * (basis.by_slot(change) @ basis.vectors)[: scale.size]

    def balance(self, workspace: Duals, jacobian: Any, scale: Array, pull: Array) -> Array:
        at_lower, at_upper, rows = workspace.members()
        scale = jnp.where(at_lower | at_upper, 0, scale)
        basis = active_basis(jacobian.array * scale, rows)
        return -basis.by_constraint(basis.vectors[:, : scale.size] @ (pull * scale))
