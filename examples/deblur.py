"""Restore a blurred, noisy image by maximum entropy: 16,384 variables and two constraints."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsqp

jax.config.update("jax_enable_x64", True)

SIDE, NOISE = 128, 0.05
LENS = np.exp(-200 * (np.fft.fftfreq(SIDE)[:, None] ** 2 + np.fft.rfftfreq(SIDE) ** 2))


def blur(image):
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * LENS)


rng, (rows, columns) = np.random.default_rng(0), np.indices((SIDE, SIDE))
truth = 0.1 + sum(
    height * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 8)
    for row, column, height in rng.uniform([8, 8, 2], [SIDE - 8, SIDE - 8, 6], (50, 3))
)
data = blur(truth) + rng.normal(0, NOISE, truth.shape)

result = jaxsqp.solve(
    lambda image: jnp.sum(image * jnp.log(image)),
    jnp.full_like(data, data.mean()),
    ineq=lambda image: jnp.mean((blur(image) - data) ** 2) / NOISE**2 - 1,  # fits to the noise
    eq=lambda image: image.mean() - data.mean(),  # keeps the total light
    bounds=(1e-6, None),
)
print(jaxsqp.Status(result.status).name, f"after {result.nit} iterations")
print(f"error of the data {jnp.std(data - truth):.3f}, restored {jnp.std(result.x - truth):.3f}")

figure, panels = plt.subplots(1, 3, figsize=(7.5, 2.8), layout="constrained")
images = {"truth": truth, "data": data, "restored": result.x}
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="magma", vmin=0, vmax=5)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("deblur.png")
