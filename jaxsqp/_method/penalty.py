"""Step 7's updates of μ and ν, and the safeguard that lets them fall again."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import tiny
from jaxsqp._method.state import Penalty
from jaxsqp._options import Options

EXCESSIVE = 10.0
LEAST_NEEDED = 1e-2  # of f's slope, when no constraint is active


def raise_penalty(penalty: Penalty, theta: Array, norm: Array, options: Options) -> Penalty:
    """Step 7, for multipliers whose 1-norm is `norm`. With ν = 0, μ takes ν's raises too."""
    mu, nu = penalty
    near = theta <= options.theta_crossover
    raise_mu = near & (mu < options.kappa1 * norm)
    raise_slope = ~near & (penalty.slope(theta) < options.kappa3 * norm)
    mu = jnp.where(raise_mu, options.kappa2 * norm, mu)
    if options.nu == 0:
        return Penalty(jnp.where(raise_slope, options.kappa4 * norm, mu), nu)
    raised = (options.kappa4 * norm - mu) / jnp.where(near, 1, theta)
    return Penalty(mu, jnp.where(raise_slope, raised, nu))


def relax_penalty(penalty: Penalty, zeta: Array, norm: Array, slope: Array) -> Penalty:
    """Bring a parameter far above what the multipliers need halfway back, on a logarithmic scale.

    An excessive penalty forces short steps along curved constraints, and would otherwise
    build up over a chain of warm starts.
    """

    needed = jnp.maximum(norm, LEAST_NEEDED * slope)

    def relax(value: Array) -> Array:
        ceiling = EXCESSIVE * needed
        excessive = (zeta == 0) & (value > ceiling) & (needed > tiny(needed))
        return jnp.where(excessive, jnp.sqrt(value) * jnp.sqrt(needed), value)

    return Penalty(relax(penalty.mu), relax(penalty.nu))
