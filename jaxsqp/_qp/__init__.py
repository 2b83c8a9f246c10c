"""The ℓ∞ QP: try the last working set, ask BoxOSQP for a better one, finish exactly."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._basis import Basis
from jaxsqp._qp import head_start, osqp
from jaxsqp._qp.active_set import Answer, Vertex, solve_from
from jaxsqp._qp.data import (
    ConvexQP,
    LinfQP,
    Solution,
    members,
    to_convex,
    to_solution,
    working_set,
)

__all__ = ["LinfQP", "Solution", "members", "solve_qp", "working_set"]


def solve_qp(
    qp: LinfQP, guess: Array, *, use_osqp: bool, wanted: Array, basis: Basis | None = None
) -> tuple[Solution, Basis | None]:
    """Solve from a guessed working set. A lane of a batch that is not `wanted` does no work.

    `basis` is a head start from the last QP, and the one for the next comes back.
    """
    convex = to_convex(qp)
    if basis is not None:
        basis = head_start.refresh(convex, guess, basis)
    # Far more passes than exact arithmetic needs in practice; rounding can cycle.
    limit = 50 + 10 * convex.gradient.size + min(guess.size, 10 * convex.gradient.size)
    max_passes = jnp.where(wanted, limit, 0)
    answer = (_in_stages if use_osqp else solve_from)(convex, guess, max_passes, basis)
    vertex = answer.vertex
    return to_solution(qp, vertex.w, vertex.y, vertex.multipliers, answer.working_set), basis


def _in_stages(qp: ConvexQP, guess: Array, max_passes: Array, basis: Basis | None) -> Answer:
    """One direct solve, and if that fails BoxOSQP and a finish: a loop, to compile once."""

    def stage(carry: tuple[Array, Answer]) -> tuple[Array, Answer]:
        number, last = carry
        retry = number > 0
        iterations = jnp.where(retry & ~last.optimal, osqp.ITERATIONS, 0)
        start = lax.cond(
            retry, lambda: osqp.guess_working_set(qp, last.vertex, iterations), lambda: guess
        )
        return number + 1, solve_from(qp, start, jnp.where(retry, max_passes, 1), basis)

    origin, zeros = jnp.zeros_like(qp.gradient), jnp.zeros_like(qp.limits)
    untried = Answer(Vertex(origin, origin, zeros, zeros), guess, max_passes == 0)
    first = (jnp.asarray(0, jnp.int32), untried)
    return lax.while_loop(lambda carry: (carry[0] < 2) & ~carry[1].optimal, stage, first)[1]
