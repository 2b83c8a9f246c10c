"""A portfolio's efficient frontier in one batch: the least variance for each return."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsqp

rng = np.random.default_rng(0)
returns = np.linspace(0.02, 0.14, 12)
loadings = rng.normal(0, 0.6, (3, 12)) * returns
covariance = loadings.T @ loadings + np.diag((0.04 + 1.5 * returns) ** 2)
wanted = np.linspace(0.05, 0.125, 60)

results = jaxsqp.solve_batch(
    lambda weights, _: weights @ covariance @ weights,
    jnp.full(12, 1 / 12),
    ineq=lambda weights, wanted: wanted - returns @ weights,
    eq=lambda weights, _: weights.sum() - 1,
    bounds=(0, 0.3),
    args=(wanted,),
    batched={"x0": False},
)
print(results.message)
# A multiplier is a price: here, the variance that one more unit of return costs.
print(f"the last percentage point costs {results.multipliers.ineq[-1] / 100:.4f} in variance")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.plot(np.sqrt(results.fun), wanted, label="frontier")
left.scatter(np.sqrt(np.diag(covariance)), returns, color="grey", label="single assets")
left.set(xlabel="standard deviation", ylabel="return")
left.legend()
right.stackplot(wanted, results.x.T, colors=plt.cm.viridis(np.linspace(0, 1, 12)))
right.set(xlabel="return", ylabel="weights, safest asset lowest")
figure.savefig("efficient_frontier.png")
