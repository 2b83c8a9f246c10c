"""Learn what a shopper values from the baskets they chose, by descent through the solves."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp


def basket(tastes, prices):
    """The amounts that give the most pleasure for a budget of 3."""
    return jaxsqp.solve(
        lambda x: -tastes @ jnp.log1p(x),
        jnp.ones(3),
        ineq=lambda x: prices @ x - 3,
        bounds=(0, 2),
    )


def misfit(logits, prices, seen):
    results = jax.vmap(basket, (None, 0))(jax.nn.softmax(logits), prices)
    # Mask before the square, so that a failed solve adds nothing to the gradient.
    errors = jnp.where(results.success[:, None], results.x - seen, 0)
    return jnp.mean(errors**2)


true_tastes = jnp.array([0.5, 0.3, 0.2])
prices = np.random.default_rng(0).uniform(0.5, 2, (64, 3))
seen = jax.vmap(basket, (None, 0))(true_tastes, prices).x

value_and_slope = jax.jit(jax.value_and_grad(misfit))
logits = jnp.zeros(3)
for step in range(61):
    loss, slope = value_and_slope(logits, prices, seen)
    logits -= 0.5 * slope
    if step % 20 == 0:
        print(f"step {step:2d}: misfit {loss:.1e}")
print(f"learnt {jax.nn.softmax(logits).round(3)}, true {true_tastes}")
print(f"largest error {jnp.abs(jax.nn.softmax(logits) - true_tastes).max():.1e}")
