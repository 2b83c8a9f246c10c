"""Balance 256 cart-poles at once, and then tune the controller by a closed loop's gradient."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsqp

jax.config.update("jax_enable_x64", True)

HORIZON, STEPS, DT = 32, 20, 0.06
BOUNDS = ({"states": -jnp.inf, "forces": -15}, {"states": jnp.inf, "forces": 15})
IDLE = {"states": jnp.zeros((HORIZON, 4)), "forces": jnp.zeros(HORIZON)}


def advance(state, force):
    tilt = state[1]
    push = force - 0.98 * jnp.sin(tilt) * jnp.cos(tilt)
    rates = state[2:] + DT * jnp.stack([push, 2 * (9.81 * jnp.sin(tilt) - push * jnp.cos(tilt))])
    return jnp.append(state[:2] + DT * rates, rates)


def predict(plan, now, weights):
    """Every state is a variable, so the problem is sparse."""
    states, forces = plan["states"], plan["forces"]
    gaps = states - jax.vmap(advance)(jnp.vstack([now, states[:-1]]), forces)
    return jaxsqp.Outputs(jnp.sum(weights * states**2) + 0.01 * forces @ forces, eq=gaps)


def closed_loop(log_weights, start):
    """What the user minds: how far the cart strays, and the force that it takes."""
    weights = jnp.exp(log_weights)

    def control(carry, _):
        now, last = carry
        guess = jax.tree.map(lambda own: jnp.concatenate([own[1:], own[-1:]]), last.x)
        last = jaxsqp.solve(predict, guess, bounds=BOUNDS, args=(now, weights), warm_start=last)
        force = last.x["forces"][0]
        return (advance(now, force), last), 10 * now[0] ** 2 + 0.01 * force**2

    first = jaxsqp.initial_result(predict, IDLE, bounds=BOUNDS, args=(start, weights))
    return jax.lax.scan(control, (start, first), length=STEPS)[1].sum()


starts = np.random.default_rng(0).uniform(-0.4, 0.4, (256, 4))
log_weights = jnp.log(jnp.array([1, 10, 0.1, 0.1]))
plans = jaxsqp.solve_batch(
    predict,
    IDLE,
    bounds=BOUNDS,
    args=(starts, jnp.exp(log_weights)),
    batched={"x0": False, "args": (True, False)},
)
print(plans.message)


@jax.jit
@jax.value_and_grad
def mean_cost(log_weights):
    return jax.vmap(closed_loop, (None, 0))(log_weights, starts[:4]).mean()


gradient = mean_cost(log_weights)[1]
nudges = 1e-4 * np.eye(4)
differences = [
    (mean_cost(log_weights + h)[0] - mean_cost(log_weights - h)[0]) / 2e-4 for h in nudges
]
print(
    f"gradient {gradient}, off differences by {np.abs(gradient - np.array(differences)).max():.0e}"
)

costs = []
for _ in range(8):
    cost, gradient = mean_cost(log_weights)
    log_weights -= 0.4 * gradient / jnp.abs(gradient).max()
    costs.append(cost)
print(f"closed-loop cost from {costs[0]:.2f} to {costs[-1]:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.plot(DT * np.arange(1, HORIZON + 1), plans.x["states"][:, :, 1].T, "C0", alpha=0.15)
left.set(xlabel="seconds ahead", ylabel="planned tilt")
right.plot(costs, "o-")
right.set(xlabel="gradient steps on the weights", ylabel="closed-loop cost")
figure.savefig("many_cart_poles.png")
