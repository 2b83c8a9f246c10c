"""Find the local minima of the six-hump camel function outside a disc, from many starts."""

import jax
import numpy as np

import jaxsqp
import jaxsqp.plot


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


problem = {"ineq": lambda x: 0.25 - (x[0] - 0.2) ** 2 - (x[1] + 0.5) ** 2, "bounds": (-2, 2)}
starts = np.random.default_rng(0).uniform(-2, 2, (300, 2))
options = jaxsqp.Options(history=True, max_iter=50)
results = jaxsqp.solve_batch(camel, starts, options=options, **problem)
results = jax.tree.map(np.asarray, results)

solved = np.flatnonzero(results.success)
_, firsts, counts = np.unique(results.fun[solved].round(3), return_index=True, return_counts=True)
for index, count in zip(solved[firsts], counts, strict=True):
    print(f"f = {results.fun[index]:6.3f} at {results.x[index].round(3)} from {count} starts")

# Draw the longest of the runs that reached the best minimum.
reached_best = results.success & (results.fun < results.fun[solved].min() + 1e-3)
best = jax.tree.map(lambda leaf: leaf[np.argmax(results.nit * reached_best)], results)
jaxsqp.plot.path(best, camel, **problem).savefig("multi_start.png")
jaxsqp.plot.convergence(best).savefig("multi_start_convergence.png")
