"""Step 7's updates of μ and ν, and the safeguard that lets them fall again."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import tiny
from jaxsqp._method.state import Penalty
from jaxsqp._options import Options

EXCESSIVE = 10.0


def raise_penalty(penalty: Penalty, theta: Array, norm: Array, options: Options) -> Penalty:
    """Step 7, for multipliers whose 1-norm is `norm`. With ν = 0 only μ is ever raised."""
    mu, nu = penalty
    near = (theta <= options.theta_crossover) | (options.nu == 0)
    raise_mu = near & (mu < options.kappa1 * norm)
    raise_nu = ~near & (penalty.slope(theta) < options.kappa3 * norm)
    return Penalty(
        mu=jnp.where(raise_mu, options.kappa2 * norm, mu),
        nu=jnp.where(raise_nu, (options.kappa4 * norm - mu) / jnp.where(near, 1, theta), nu),
    )


def relax_penalty(penalty: Penalty, zeta: Array, needed: Array) -> Penalty:
    """Bring a parameter far above what is `needed` halfway back, on a logarithmic scale.

    An excessive penalty forces short steps along curved constraints, and would otherwise
    build up over a chain of warm starts.
    """

    def relax(value: Array) -> Array:
        ceiling = EXCESSIVE * needed
        excessive = (zeta == 0) & (value > ceiling) & (needed > tiny(needed))
        return jnp.where(excessive, jnp.sqrt(value) * jnp.sqrt(needed), value)

    return Penalty(relax(penalty.mu), relax(penalty.nu))
