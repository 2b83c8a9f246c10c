"""Heat a plate evenly with limited heaters: 3,200 variables and a PDE of 1,600 sparse rows."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxsqp

jax.config.update("jax_enable_x64", True)

SIDE, MAX_HEATING, MAX_TEMPERATURE = 40, 40.0, 1.0


def cost(plate):
    return jnp.sum((plate["temperature"] - 1.2) ** 2 + 1e-4 * plate["heating"] ** 2)


def heat_balance(plate):
    """Conduction and radiation carry off what the heaters give. The edges are held at 0."""
    t = jnp.pad(plate["temperature"], 1)
    conducted = 4 * t[1:-1, 1:-1] - t[2:, 1:-1] - t[:-2, 1:-1] - t[1:-1, 2:] - t[1:-1, :-2]
    return conducted + (5 * plate["temperature"] ** 4 - plate["heating"]) / (SIDE + 1) ** 2


result = jaxsqp.solve(
    cost,
    {"temperature": jnp.zeros((SIDE, SIDE)), "heating": jnp.zeros((SIDE, SIDE))},
    eq=heat_balance,
    bounds=(0, {"temperature": MAX_TEMPERATURE, "heating": MAX_HEATING}),
)
print(jaxsqp.Status(result.status).name, f"after {result.nit} iterations")
print(f"largest imbalance {jnp.abs(heat_balance(result.x)).max():.1e}")
# Where the plate is level at its cap, the heaters only make up for radiation: 5 × 1⁴.
print(f"heating at the centre {result.x['heating'][SIDE // 2, SIDE // 2]:.3f}")

figure, panels = plt.subplots(1, 2, figsize=(7.5, 3.1), layout="constrained")
for axes, name in zip(panels, ("heating", "temperature"), strict=True):
    figure.colorbar(axes.imshow(result.x[name], cmap="inferno", vmin=0))
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig("heated_plate.png")
