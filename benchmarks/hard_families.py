"""Large problems that are hard for their conditioning, and not for their size."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problem import Problem

CHAIN_LENGTH = 2.0
CAM_SLOPE = 1.5
STRING_SLOPE = 1.5


def chain(links):
    """Rigid links that hang between (0, 0) and (1, 0), from a start that is far too short."""
    t = np.linspace(0, 1, links + 1)[1:-1]

    def model(ops, x):
        across, up = jnp.pad(x[: t.size], 1, constant_values=(0, 1)), jnp.pad(x[t.size :], 1)
        squares = jnp.diff(across) ** 2 + jnp.diff(up) ** 2
        return jnp.sum(up) / links, [], [squares - (CHAIN_LENGTH / links) ** 2]

    return Problem.of(model, np.r_[t, t * (t - 1) / 2])


def cam_angle(n):
    return 2 * np.pi / (5 * (n + 1))


def camshape(n):
    """The convex cam of greatest area, after COPS. Its rows are second differences."""
    angle = cam_angle(n)

    def model(ops, x):
        radii = jnp.concatenate([jnp.ones(2), x, jnp.full(1, 2.0), x[-1:]])
        before, middle, after = radii[:-2], radii[1:-1], radii[2:]
        convex = 2 * before * after * np.cos(angle) - middle * (before + after)
        rises = jnp.diff(middle)
        return (
            -np.pi * jnp.mean(x),
            [convex, rises - CAM_SLOPE * angle, -rises - CAM_SLOPE * angle],
            [],
        )

    return Problem.of(model, np.full(n, 1.5), 1, 2)


def string(n):
    """A string above an obstacle, with a limit on its squared slope. Its argument is the load."""
    t = np.linspace(0, 1, n + 2)[1:-1]

    def model(ops, x, load):
        slopes = jnp.diff(jnp.pad(x, 1)) * (n + 1)
        return jnp.sum(slopes**2) / 2 + load * jnp.sum(x), [slopes**2 - STRING_SLOPE**2], []

    return Problem.of(model, np.zeros(n), 0.3 * np.exp(-50 * (t - 0.6) ** 2) - 0.5, args=(10.0,))


def entropic(n):
    """Transport with a little entropy. Most of the plan ends near its bound, where f is steep."""
    rng, k = np.random.default_rng(0), round(n**0.5)
    sources, sinks = rng.uniform(0, 1, (2, k, 2))
    cost, margins = np.sum((sources[:, None] - sinks) ** 2, axis=2), rng.dirichlet(np.full(k, 5), 2)

    def model(ops, x):
        plan = x.reshape(k, k)
        sums = [plan.sum(axis=1) - margins[0], plan.sum(axis=0) - margins[1]]
        return jnp.sum(plan * (cost + jnp.log(plan) / 100)), [], sums

    return Problem.of(model, np.full(k * k, k**-2.0), 1e-12)


def unit_vectors(count):
    """Each turns towards its goal, past points where its circle touches the bounds."""
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, count)

    def model(ops, x):
        across, up = x[:count], x[count:]
        return -across @ np.cos(angles) - up @ np.sin(angles), [], [across**2 + up**2 - 1]

    return Problem.of(model, rng.uniform(-1, 1, 2 * count), -1, 1)


def network(width):
    """A tanh network of two layers that fits a noisy sine, with its output capped at 20 points."""
    rng = np.random.default_rng(0)
    inputs, watched = rng.uniform(-1, 1, (256, 1)), np.linspace(-1, 1, 20)[:, None]
    targets = np.sin(4 * inputs[:, 0]) + rng.normal(0, 0.1, 256)
    sizes, spreads = (
        [width, width, width**2, width, width, 1],
        [2, 1, width**-0.5, 0.1, width**-0.5, 0],
    )

    def output(x, at):
        first, offset, second, bias, last, level = jnp.split(x, np.cumsum(sizes)[:-1])
        hidden = jnp.tanh(at.astype(x.dtype) * first + offset) @ second.reshape(width, width)
        return jax.nn.tanh(hidden + bias) @ last + level

    def model(ops, x):
        misfit = jnp.mean((output(x, inputs) - targets.astype(x.dtype)) ** 2)
        return misfit + 1e-3 * x @ x, [output(x, watched) - 0.8], []

    return Problem.of(
        model, np.concatenate([rng.normal(0, *own) for own in zip(spreads, sizes, strict=True)])
    )
