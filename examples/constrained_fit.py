"""Fit two decays to noisy data, over a pytree of parameters with constraints among them."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsqp

jax.config.update("jax_enable_x64", True)


def model(p, t):
    return sum(part["share"] * jnp.exp(-part["rate"] * t) for part in p.values())


truth = {"fast": {"share": 0.7, "rate": 3.0}, "slow": {"share": 0.3, "rate": 0.4}}
times = np.linspace(0, 6, 80)
data = model(truth, times) + np.random.default_rng(0).normal(0, 0.01, times.size)

result = jaxsqp.solve(
    lambda p: jnp.mean((model(p, times) - data) ** 2),
    {"fast": {"share": 0.5, "rate": 1.0}, "slow": {"share": 0.5, "rate": 1.0}},
    eq=lambda p: p["fast"]["share"] + p["slow"]["share"] - 1,
    ineq=lambda p: 2 * p["slow"]["rate"] - p["fast"]["rate"],  # keeps the two apart
    bounds=(0, None),
    options=jaxsqp.Options(hessian="exact"),
)
print(result)

figure, axes = plt.subplots(layout="constrained")
axes.plot(times, data, ".", label="data")
axes.plot(times, model(result.x, times), label="fit")
axes.set(xlabel="time")
axes.legend()
figure.savefig("constrained_fit.png")
