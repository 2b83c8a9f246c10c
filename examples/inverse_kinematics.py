"""Joint angles of a planar arm for 5,000 targets, some of them out of reach."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsqp

LINKS = np.array([1.0, 0.8, 0.6, 0.4])
REST = np.array([0.3, 0.5, 0.5, 0.5])


def joints(angles):
    headings = jnp.cumsum(angles)
    return jnp.cumsum(LINKS * jnp.stack([jnp.cos(headings), jnp.sin(headings)]), axis=1)


targets = np.random.default_rng(0).uniform([-1, 0.3], [3, 3], (5000, 2))
results = jaxsqp.solve_batch(
    lambda angles, target: jnp.sum((angles - REST) ** 2),
    REST,
    eq=lambda angles, target: joints(angles)[:, -1] - target,
    ineq=lambda angles, target: -joints(angles)[1],  # every joint stays above the floor
    bounds=(-2, 2),
    args=(targets,),
    batched={"x0": False},
)
print(results.message)

reached = np.asarray(results.success)
figure, axes = plt.subplots(layout="constrained")
axes.scatter(*targets[~reached].T, s=4, color="lightgrey", label="not reached")
dots = axes.scatter(*targets[reached].T, s=4, c=results.fun[reached])
for angles in results.x[reached][:4]:
    axes.plot(*np.pad(joints(angles), ((0, 0), (1, 0))), "o-", color="tab:red")
axes.set(aspect="equal")
axes.legend()
figure.colorbar(dots, label="squared distance from the rest pose", shrink=0.7)
figure.savefig("inverse_kinematics.png")
