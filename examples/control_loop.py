"""Model-predictive control of a pendulum: 200 warm-started solves in one `lax.scan`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxsqp

HORIZON, STEPS, DT = 12, 200, 0.1
MAX_TORQUE, MAX_SPEED = 4.0, 0.5
BOUNDS = (-MAX_TORQUE, MAX_TORQUE)


def advance(state, torque):
    angle, speed = state
    speed = speed + DT * (torque - 5 * jnp.sin(angle))
    return jnp.array([angle + DT * speed, speed])


def predict(torques, state, goal):
    """One rollout gives both the cost and the limits on speed."""
    angles, speeds = jax.lax.scan(lambda s, u: (advance(s, u),) * 2, state, torques)[1].T
    cost = 10 * jnp.sum((angles - goal) ** 2) + 0.05 * jnp.sum(torques**2)
    return jaxsqp.Outputs(cost, ineq=jnp.stack([speeds, -speeds]) - MAX_SPEED)


def plan(guess, state, goal, warm_start=None):
    return jaxsqp.solve(predict, guess, bounds=BOUNDS, args=(state, goal), warm_start=warm_start)


def control(carry, goal):
    state, last = carry
    guess = jnp.append(last.x[1:], last.x[-1])
    warm = plan(guess, state, goal, warm_start=last)
    cold = plan(guess, state, goal)  # only to compare
    return (advance(state, warm.x[0]), warm), (state, warm.success, warm.nit, cold.nit)


goals = 0.8 * jnp.sin(jnp.arange(STEPS) * DT * 0.8)
rest = jnp.zeros(2)
first = jaxsqp.initial_result(predict, jnp.zeros(HORIZON), bounds=BOUNDS, args=(rest, goals[0]))
states, solved, warm, cold = jax.lax.scan(control, (rest, first), goals)[1]
print(f"solved {solved.sum()} of {STEPS}; iterations: warm {warm.sum()}, cold {cold.sum()}")

figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(goals, "k--", label="goal")
top.plot(states, label=["angle", "speed"])
bottom.plot(jnp.stack([warm, cold], axis=1), label=["warm", "cold"])
bottom.set(xlabel="step", ylabel="iterations")
top.legend(loc="lower right")
bottom.legend(loc="upper right")
figure.savefig("control_loop.png")
