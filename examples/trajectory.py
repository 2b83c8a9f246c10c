"""Steer a car round an obstacle to a goal, with the least effort."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxsqp

STEPS, DT = 25, 0.2
GOAL, CENTRE, RADIUS = jnp.array([5.0, 0.0]), jnp.array([2.5, -0.2]), 0.9


def positions(controls):
    heading = DT * jnp.cumsum(controls["turn"])
    velocity = controls["speed"][:, None] * jnp.stack([jnp.cos(heading), jnp.sin(heading)], axis=1)
    return DT * jnp.cumsum(velocity, axis=0)


def drive(controls):
    path = positions(controls)  # one rollout serves both kinds of constraint
    return jaxsqp.Outputs(
        DT * jnp.sum(controls["speed"] ** 2 + controls["turn"] ** 2),
        ineq=RADIUS**2 - jnp.sum((path - CENTRE) ** 2, axis=1),
        eq=path[-1] - GOAL,
    )


result = jaxsqp.solve(
    drive,
    {"speed": jnp.ones(STEPS), "turn": jnp.full(STEPS, 0.1)},
    bounds=({"speed": 0, "turn": -0.8}, {"speed": 1.5, "turn": 0.8}),
)
print(result)

figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.add_patch(plt.Circle(CENTRE, RADIUS, color="lightgrey"))
axes.plot(*jnp.vstack([jnp.zeros(2), positions(result.x)]).T, "o-", markersize=4)
axes.plot(*GOAL, "*", markersize=15)
axes.set(aspect="equal")
figure.savefig("trajectory.png")
