"""Solve Hock–Schittkowski problem 71, then a batch of its variants, then differentiate it."""

import jax
import jax.numpy as jnp

import jaxsqp


def solve(radius_squared):
    return jaxsqp.solve(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        jnp.array([1.0, 5.0, 5.0, 1.0]),
        ineq=lambda x: 25 - x.prod(),  # <= 0
        eq=lambda x: x @ x - radius_squared,  # == 0
        bounds=(1, 5),
    )


print(solve(40.0))
print("optimal values:", jax.vmap(solve)(jnp.array([36.0, 40.0, 44.0])).fun)
print("slope of the optimal value:", jax.grad(lambda r: solve(r).fun)(40.0))
