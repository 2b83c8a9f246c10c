"""Newton's step for a limited-memory model, by conjugate gradients along the working set.

Each pass takes one product with the Hessian. The step and its product then join the model as a
pair, so the QP finds that step, and still sees to the bounds and the other rows. To review a
point, a generic force is solved for too, which meets any downward curve.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import epsilon, irregular, largest, select, when
from jaxsqp._linalg.iterative import Descent, descend
from jaxsqp._method import subproblem
from jaxsqp._method.hessian.lbfgs import with_pair
from jaxsqp._method.state import Krylov, Setup, State

MOST_PRODUCTS = 20  # for each variable
AIM = 1e-2  # of the squared residual, as a share of what one variable has in it at first


def advance(setup: Setup, state: State, product: Array) -> State:
    """Begin a solve, or go on with it from this product with its direction."""
    newton, point, base, n = state.newton, state.point, state.hessian.matrix.base, setup.sizes.n
    last, qp = newton.krylov, subproblem.posed(setup, state.hessian.matrix, state)
    pinned, rows = qp._replace(jacobian=point.jacobian).binding(state.duals)
    scale, begun, jacobian = jnp.where(pinned, 0, base**-0.5), last.products > 0, qp.jacobian

    def project(move: Array) -> Array:
        move = jnp.where(pinned, 0, move)
        return move - (rows.size and setup.qp.shortest(jacobian, rows, scale, jacobian.times(move)))

    force = -point.lagrangian_gradient(jnp.ones_like(point.f), newton.multipliers)
    force = scale * jnp.where(last.generic, irregular(scale), scale * force)
    found = descend(select(begun, last.descent, Descent.of(force)), begun * product, base, project)
    aim = AIM / jnp.maximum(n, 100) * found.square + epsilon(base) * force @ (base * force)
    aim = jnp.where(begun, last.aim, aim.astype(base.dtype))
    spent = last.products >= jnp.minimum(last.limit, MOST_PRODUCTS * n)
    inside = last.generic | (largest(found.step / qp.scale) < state.trust_radius)
    going = found.curved & (found.square > aim) & inside & ~spent
    solved = ~going & ~last.generic
    pair = (found.step, ~pinned * found.image, setup.sizes.is_variable(base))
    memory = when(solved, lambda memory: with_pair(memory, *pair)[0], state.hessian)
    generic = jnp.where(going, last.generic, solved & newton.reviewed)
    limit = jnp.where(spent & solved & (newton.wait <= 0), 2 * last.products, last.limit)
    record = Krylov(found, aim, going * (last.products + 1), limit, generic)
    newton = newton._replace(krylov=record, paired=~going & ~generic)
    return state._replace(hessian=memory, newton=newton)
