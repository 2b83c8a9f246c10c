"""Step 7's updates of μ and ν, and what replaces them for a QP that holds ζ at 0."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._method.state import Merit
from jaxsqp._options import Options


def raise_penalties(merit: Merit, theta: Array, norm: Array, options: Options) -> Merit:
    """Step 7, for multipliers whose 1-norm is `norm`. With ν = 0, μ takes ν's raises too."""
    near = theta <= options.theta_crossover
    raise_mu = near & (merit.mu < options.kappa1 * norm)
    raise_slope = ~near & (merit.slope(theta) < options.kappa3 * norm)
    mu = jnp.where(raise_mu, options.kappa2 * norm, merit.mu)
    if options.nu == 0:
        return merit._replace(mu=jnp.where(raise_slope, options.kappa4 * norm, mu))
    raised = (options.kappa4 * norm - mu) / jnp.where(near, 1, theta)
    return merit._replace(mu=mu, nu=jnp.where(raise_slope, raised, merit.nu))


def raise_to_cover(merit: Merit, theta: Array, zeta: Array, duals: Array, cost: Array) -> Merit:
    """Raise μ to suit a step that met the rows regardless, at this `cost` in the model of f."""
    removed, norm = theta - zeta, jnp.sum(jnp.abs(duals))
    price = jnp.where(zeta > 0, cost, 0) / jnp.where(removed > 0, removed, jnp.inf)
    return merit._replace(mu=jnp.maximum(merit.mu, 1.5 * jnp.maximum(norm, price)))
