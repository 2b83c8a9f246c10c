"""Large problems, each a function of roughly its number of variables."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problem import Problem

INF = np.inf

# Many variables and few constraints.


def assets(n):
    """The best return under a cap on variance, with 10 factors. Most weights end on a bound."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0.05, 0.1, (10, n))
    gain, risk = rng.uniform(0, 1, n) + loadings.sum(axis=0), rng.uniform(0.5, 2, n)

    def model(ops, x):
        variance = jnp.sum((loadings @ x) ** 2) / n + jnp.sum(risk * x * x) / 20
        return jnp.sum(0.05 * (x + 0.01) ** 1.5 - gain * x), [variance - 0.2 * n], [x.sum() - n]

    return Problem.of(model, np.ones(n), 0, 6)


def image(n):
    """The image of greatest entropy that fits blurred, noisy data, and has their total light."""
    k = round(n**0.5)
    rng, (east, north) = np.random.default_rng(0), np.indices((k, k)) / k
    truth = 0.3 + sum(
        3 * np.exp(-((east - a) ** 2 + (north - b) ** 2) / (2 * width**2))
        for a, b, width in rng.uniform([0.1, 0.1, 0.01], [0.9, 0.9, 0.08], (8, 3))
    )
    blur = np.exp(-80 * (np.fft.fftfreq(k)[:, None] ** 2 + np.fft.rfftfreq(k) ** 2))
    data = np.fft.irfft2(np.fft.rfft2(truth) * blur, (k, k)) + rng.normal(0, 0.1, (k, k))

    def model(ops, x):
        misfit = jnp.fft.irfft2(jnp.fft.rfft2(x.reshape(k, k)) * blur, (k, k)) - data
        fit = jnp.sum(misfit**2) - 0.011 * k * k
        return jnp.sum(x * jnp.log(x) - x), [fit], [x.sum() - data.sum()]

    return Problem.of(model, np.ones(k * k), 1e-6)


def classifier(n):
    """Logistic regression with a cap on the loss of each of 20 groups."""
    rng = np.random.default_rng(0)
    features = rng.normal(0, 1, (20, 100, n)) * 3 / np.sqrt(np.arange(1, n + 1) * np.log(n))
    noise = rng.normal(0, 1, (20, 100)) * np.linspace(0.3, 2, 20)[:, None]
    signed = features * np.sign(features @ rng.normal(0, 1, n) + noise)[..., None]

    def model(ops, x):
        losses = jax.nn.softplus(-jnp.dot(signed, x)).sum(axis=1)
        return losses.sum() + x @ x / 2, [losses - 22], []

    return Problem.of(model, np.zeros(n))


# Dense, with many constraints.


def electrons(n):
    """Charges on a sphere, as in the COPS collection."""
    k = n // 3
    start = np.random.default_rng(0).normal(0, 1, (k, 3))

    def model(ops, x):
        points = x.reshape(k, 3)
        squares = jnp.sum((points[:, None] - points) ** 2, axis=2) + np.eye(k)
        return (jnp.sum(squares**-0.5) - k) / 2, [], [jnp.sum(points**2, axis=1) - 1]

    return Problem.of(model, (start / np.linalg.norm(start, axis=1, keepdims=True)).ravel())


def envelope(n):
    """A smooth positive curve of n coefficients that stays above 10 n points."""
    t = np.linspace(0, 1, 10 * n)
    basis = np.cos(np.pi * t[:, None] * np.arange(n))
    heights = 2 + np.sin(9 * t) + np.random.default_rng(0).normal(0, 0.1, t.size)

    def model(ops, x):
        curve = jnp.exp(basis @ x)
        return curve.sum() / 10 + jnp.sum((np.arange(n) * x) ** 2), [heights - curve], []

    return Problem.of(model, np.zeros(n))


# Sparse, with about as many constraints as variables. The variables are grouped by kind and not
# by stage, so a solver has to find a good order itself.


def _series(x, count, k):
    return [x[i * k : (i + 1) * k] for i in range(count)]


def _trapezoid(states, rates, step):
    pairs = zip(states, rates, strict=True)
    return [state[1:] - state[:-1] - step / 2 * (rate[1:] + rate[:-1]) for state, rate in pairs]


def _from_origin(limits, goal, k):
    """Bounds that keep each series within its limit, and take the first ones from 0 to a goal."""
    upper = np.repeat(np.c_[limits], k, axis=1)
    lower, fixed = -upper, len(goal)
    lower[:fixed, 0] = upper[:fixed, 0] = 0
    lower[:fixed, -1] = upper[:fixed, -1] = goal
    return lower.ravel(), upper.ravel()


def cartpole(n):
    """Swing up a pole on a cart, with limits on the force and the track."""
    k = n // 5
    t = np.linspace(0, 1, k)

    def model(ops, x):
        place, angle, speed, spin, force = _series(x, 5, k)
        sin, cos = ops.sin(angle), ops.cos(angle)
        push = (0.15 * sin * spin**2 + force + 2.943 * cos * sin) / (1 + 0.3 * sin**2)
        rates = (speed, spin, push, -2 * (push * cos + 9.81 * sin))
        defects = _trapezoid((place, angle, speed, spin), rates, 2 / (k - 1))
        return ops.sum(force**2) / 20, [], defects

    bounds = _from_origin([1.1, INF, INF, INF, 12], [1, np.pi, 0, 0], k)
    return Problem.of(model, np.r_[t, np.pi * t, np.zeros(3 * k)], *bounds)


def rocket(n):
    """Goddard's rocket, as in COPS. Every equality holds the free final time: a dense column."""
    k = n // 4
    t = np.linspace(0, 1, k)

    def model(ops, x):
        height, speed, mass, thrust = _series(x, 4, k)
        drag = 310 * speed**2 * ops.exp(-500 * (height - 1))
        rates = (speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust)
        defects = _trapezoid((height, speed, mass), rates, x[4 * k] / (k - 1))
        return -k * height[k - 1], [], defects

    sides = ([1, 0, 0.6, 0], [INF, INF, 1, 3.5])
    lower, upper = (np.repeat(np.c_[side], k, axis=1) for side in sides)
    lower[:3, 0] = upper[:3, 0] = [1, 0, 1]
    upper[2, -1] = 0.6
    x0 = np.r_[np.ones(k), t * (1 - t), 1 - 0.4 * t, np.full(k, 1.75), 1]
    return Problem.of(model, x0, np.r_[lower.ravel(), 0], np.r_[upper.ravel(), INF])


def plate(n):
    """Control of a semilinear elliptic equation on a square, under a cap on the state."""
    k = round((n / 2) ** 0.5)
    east, north = (np.indices((k, k)).reshape(2, -1) + 1) / (k + 1)
    target = 1 + 2 * (east * (east - 1) + north * (north - 1))
    index = np.pad(np.arange(k * k).reshape(k, k), 1, constant_values=k * k)
    sides = (index[2:, 1:-1], index[:-2, 1:-1], index[1:-1, 2:], index[1:-1, :-2])

    def model(ops, x):
        state, control = _series(x, 2, k * k)
        padded = ops.stack(state, 0.0)
        source = (control + state - state**3) / (k + 1) ** 2
        residual = 4 * state - sum(padded[side.ravel()] for side in sides) - source
        return ops.sum((state - target) ** 2 + 1e-3 * control**2) / 2, [], [residual]

    x0, lower, upper = np.repeat([[0, 3], [-INF, 1.5], [0.185, 4.5]], k * k, axis=1)
    return Problem.of(model, x0, lower, upper)


def lane(n):
    """A car's path past three discs: nonlinear inequalities at every stage."""
    k = n // 5

    def model(ops, x):
        east, north, heading, speed, turn = _series(x, 5, k)
        rates = (speed * ops.cos(heading), speed * ops.sin(heading), turn)
        discs = ((2.5, 0.3), (5, -0.4), (7.5, 0.35))
        clear = [0.64 - (east - a) ** 2 - (north - b) ** 2 for a, b in discs]
        defects = _trapezoid((east, north, heading), rates, 10 / (k - 1))
        return ops.sum(speed**2 + turn**2), clear, defects

    x0 = np.r_[10 * np.linspace(0, 1, k), np.zeros(2 * k), np.ones(k), np.zeros(k)]
    return Problem.of(model, x0, *_from_origin([INF, INF, INF, 2, 0.8], [10, 0, 0], k))
