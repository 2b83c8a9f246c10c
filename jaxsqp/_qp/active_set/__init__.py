"""A QP solver that changes one constraint at a time, which suits a small problem on a CPU."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp._qp.active_set import admm, head_start
from jaxsqp._qp.active_set.basis import Basis, active_basis, empty_basis
from jaxsqp._qp.active_set.pivoting import solve_from
from jaxsqp._qp.active_set.whitened import whiten
from jaxsqp._qp.linf import Duals, LinfQP, Pause, QPSolution


@dataclasses.dataclass(frozen=True)
class ActiveSet:
    """A `QPSolver` for dense BFGS. It finishes each QP in one call."""

    use_osqp: bool  # to find the working set, which is then polished

    def workspace(self, duals: Duals, x: Array) -> Basis | None:
        if x.size < head_start.FEWEST_VARIABLES:
            return None
        return empty_basis(x.size + 1, duals.working_set.size, x.dtype)

    def solve(
        self, qp: LinfQP, guess: Duals, workspace: Any, pause: Pause
    ) -> tuple[QPSolution, Basis | None]:
        whitened, n = whiten(qp), qp.gradient.size
        if workspace is not None:
            workspace = head_start.refresh(whitened, guess.working_set, workspace)
        held, basis = guess.working_set, workspace
        if basis is None:
            basis = empty_basis(n + 1, held.size, qp.gradient.dtype)
        basis = head_start.with_zeta(whitened, held, basis)
        if self.use_osqp:
            held, basis = admm.working_set(
                whitened, qp.n_eq, held, qp.spread(guess.multipliers), basis
            )
        (w, y, multipliers, _), held = solve_from(whitened, held, basis)
        first, second = qp.fold(multipliers)
        # Rounding can make the search cycle. Multipliers that then break (13) mean nothing.
        most = qp.mu + qp.nu * jnp.abs(w[0]) + multipliers[n + 1]
        sound = jnp.sum(first + second) <= 2 * most
        duals = Duals(jnp.where(sound, first - second, guess.multipliers), held)
        at_lower, at_upper, _ = duals.members(n)
        p = jnp.where(at_lower, qp.lower, jnp.where(at_upper, qp.upper, w[1:]))
        solution = QPSolution(
            p=jnp.clip(p, qp.lower, qp.upper),
            zeta=jnp.where(held[0], 0, jnp.maximum(w[0], 0)),
            duals=duals,
            raised_mu=jnp.asarray(False),
            shortfall=jnp.zeros_like(qp.mu),
            cap_multiplier=multipliers[n + 1],
            curvature=y[1:] @ y[1:],
            nonconvex=jnp.asarray(False),
            finished=jnp.asarray(True),
        )
        return solution, workspace

    def shortest(self, jacobian: Any, rows: Array, scale: Array, change: Array) -> Array:
        basis = active_basis(jacobian.array * scale, rows)
        return scale * (basis.by_slot(change) @ basis.vectors)[: scale.size]
