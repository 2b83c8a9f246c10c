"""Train an equinox network on noisy data, with a slope that may not be negative on a grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp

jax.config.update("jax_enable_x64", True)

inputs, grid = np.linspace(-2, 2, 60), np.linspace(-2, 2, 25)
targets = inputs + 0.6 * np.sin(3 * inputs) + np.random.default_rng(0).normal(0, 0.1, inputs.size)


def loss(network):
    weights = jax.tree.leaves(eqx.filter(network, eqx.is_array))
    decay = 1e-4 * sum(jnp.sum(weight**2) for weight in weights)
    return jnp.mean((jax.vmap(network)(inputs) - targets) ** 2) + decay


def slopes(network):
    return jax.vmap(jax.grad(network))(grid)


# The module goes in whole. Its activation is not a number, so it is held fixed.
start = eqx.nn.MLP("scalar", "scalar", 6, 1, activation=jnp.tanh, key=jax.random.key(0))
options = jaxsqp.Options(tol=1e-6)
result = jaxsqp.solve(loss, start, ineq=lambda network: -slopes(network), options=options)

print(jaxsqp.Status(result.status).name, f"after {result.nit} iterations")
print(f"loss {result.fun:.4f}, from {loss(start):.4f}")
print(f"least slope {slopes(result.x).min():.1e}, where the data fall at up to 0.8")
