"""Random functions, composed of JAX's operations, dtypes and control flow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

LENGTHS = (4, 40, 200, 4400)
DTYPES = "bool int8 uint8 int16 int32 uint32 int64 bfloat16 float16 float32 float64 complex64"

# Each takes a vector of small whole numbers, so that no order of summation can change its result.
EXACT = [
    *(jnp.max, jnp.min, jnp.any, jnp.all, jnp.argmax, jnp.argmin, jnp.sort, jnp.flip, jnp.sign),
    lambda a: lax.reduce_and(a, (0,)),
    lambda a: lax.reduce_or(a, (0,)),
    lambda a: lax.reduce_xor(a, (0,)),
    lambda a: (a & a[::-1]) ^ ~a,
    lambda a: (a << 1) >> 2,
    lambda a: lax.cummax(a),
    lambda a: a[jnp.argsort(a[::-1])],
    lambda a: a[jnp.nonzero(a, size=1)[0]],
    lambda a: a.at[np.arange(3)].max(a[-1]),
    lambda a: a.reshape(2, -1).max(axis=0).repeat(2),
    lambda a: a.reshape(-1, 2).min(axis=1).repeat(2),
    lambda a: jnp.where(a != a[0], a, a[1]),
    lambda a: jnp.append(a[:0], a)[: a.size],
    lambda a: lax.dynamic_update_slice(a, a[:2], [jnp.argmax(a != 0)]),
]
SUMS = [
    *(jnp.sum, jnp.cumsum, lambda a: jnp.prod(a[:4]), lambda a: a @ a[::-1]),
    lambda a: (a.reshape(4, -1) @ a[: a.size // 4])[1],
    lambda a: (a.reshape(2, -1) @ a.reshape(-1, 2))[0, 1],
    lambda a: a.at[np.zeros(3, int)].add(a[1:4]),
]
SMOOTH = [
    *(jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jax.nn.softplus, jax.nn.gelu, jax.scipy.special.erf),
    lambda v: v - v.mean(),
    lambda v: v / jnp.sqrt(1 + v @ v / v.size),
    lambda v: jnp.cumsum(v) / np.arange(1, v.size + 1),
    lambda v: v.size * jax.nn.softmax(v) - v.max(),
    lambda v: jnp.sort(v) * v,
    lambda v: jnp.fft.ifft(jnp.fft.fft(v) * 1j).imag,
    lambda v: jnp.abs(v + 1j * v[::-1]),
    lambda v: v + jnp.linalg.solve(3 * jnp.eye(2) + jnp.outer(v[:2], v[:2]), v[2:4])[0],
    lambda v: jnp.convolve(v, np.array([0.25, 0.5, 0.25]), "same"),
    lambda v: v + jnp.zeros((3, v.size)).at[1].set(1.0)[1] * jnp.ones((3, 5)).sum() / 15,
    lambda v: v * jax.random.uniform(jax.random.key(7), v.shape),
]


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _through_a_dtype(rng):
    """A factor that has been worked out in another dtype. Some pairs are no valid JAX."""
    while True:
        dtype = jnp.dtype(name := _pick(rng, DTYPES.split()))
        operation = _pick(rng, EXACT if "float16" in name else EXACT + SUMS)
        least = _pick(rng, [0, 1, 9])  # so that masks are mixed, all true or all false

        def layer(v, dtype=dtype, operation=operation, least=least):
            whole = jnp.round(3 * jnp.sin(lax.stop_gradient(v)) ** 2)
            found = operation(((whole >= least) if dtype == np.bool_ else whole).astype(dtype))
            return v * (1 + jnp.sin(jnp.real(found).astype(v.dtype)) / 3)

        try:
            jax.jit(layer).lower(np.ones(4))
            return layer
        except (TypeError, ValueError):
            continue


def _controlled(rng, first, second):
    def until_large(v):
        def step(last):
            return last[0] + 0.4 + jnp.abs(last[1][0]), first(last[1])

        return lax.while_loop(lambda last: last[0] < 1, step, (0.0, v))[1]

    def each_half(inner):
        return lambda v: jax.vmap(inner)(jnp.stack([v, v[::-1] / 2])).mean(axis=0)

    def branch(v):
        return lax.cond(v[0] > 0.5, first, second, v)

    forms = [
        lambda v: second(first(v)),
        lambda v: jax.jit(first)(v) + jax.checkpoint(second)(v),
        lambda v: lax.switch(jnp.argmax(v) % 3, [first, second, jnp.negative], v),
        lambda v: lax.fori_loop(0, 2, lambda k, v: first(v) + k / 8, second(v)),
        lambda v: lax.scan(lambda v, a: (first(a * v),) * 2, v, np.array([0.5, 1.0]))[1][0],
        lambda v: lax.map(first, jnp.stack([v, second(v)])).mean(axis=0),
        *(branch, each_half(branch), until_large, each_half(until_large)),
    ]
    return _pick(rng, forms)


def _layer(rng, depth):
    if depth:
        return _controlled(rng, _layer(rng, depth - 1), _layer(rng, rng.integers(depth)))
    return _through_a_dtype(rng) if rng.uniform() < 0.6 else _pick(rng, SMOOTH)


def composition(seed):
    """A scalar function of two variables and of a vector of data, and such data."""
    rng = np.random.default_rng(seed)
    layer, data = _layer(rng, 2), rng.uniform(0, 1, _pick(rng, LENGTHS))
    return lambda x, data: jnp.mean(layer(x[0] * data + x[1]) * data), data
