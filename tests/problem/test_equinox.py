"""An equinox module is passed whole."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import solve

import jaxsqp

INPUTS = np.random.default_rng(0).normal(size=(30, 2))
LABELS = np.tanh(INPUTS @ [0.5, -0.25] + 0.1)


class Gate(eqx.Module):
    is_open: bool

    def __call__(self, x, key=None):
        return x if self.is_open else 0 * x


def network():
    """tanh(w·x + b). Its leaves include a function and a flag."""
    linear = eqx.nn.Linear(2, "scalar", key=jax.random.key(0))
    return eqx.nn.Sequential([linear, eqx.nn.Lambda(jnp.tanh), Gate(True)])


def misfit(model, labels):
    return jnp.sum((jax.vmap(model)(INPUTS) - labels) ** 2)


def weights(model):
    return np.append(model.layers[0].weight, model.layers[0].bias)


def test_a_module_comes_back_whole_with_any_prefix_as_bounds(compilations):
    model = network()
    result = solve(misfit, model, args=(LABELS,))
    assert result.x.layers[1].fn is model.layers[1].fn
    np.testing.assert_allclose(weights(result.x), [0.5, -0.25, 0.1], atol=1e-7)
    np.testing.assert_allclose(jax.vmap(result.x)(INPUTS), LABELS, atol=1e-7)
    assert "SUCCESS" in repr(result)

    def layer_above(limit, tree):
        return eqx.tree_at(lambda own: own.layers[0], tree, limit)

    arrays = eqx.filter(model, eqx.is_array)
    floors = (0.6, layer_above(0.6, model), layer_above(0.6, arrays))
    floors += (jax.tree.map(lambda leaf: np.full(leaf.shape, 0.6), arrays),)
    floors += (jax.tree.map(lambda _: 0.6, model),)
    compilations.clear()
    results = [solve(misfit, model, args=(LABELS,), bounds=(low, None)) for low in floors]
    warm = solve(misfit, results[0].x, args=(LABELS,), bounds=(0.6, None))
    assert not compilations
    for bounded in (*results, warm):
        assert bounded.success
        assert weights(bounded.x)[1] == weights(bounded.x).min() == 0.6
        assert weights(bounded.multipliers.lower)[1] > 0


def test_under_filter_jit_with_a_callback():
    seen = []

    @eqx.filter_jit
    def fit(model, labels):
        return jaxsqp.solve(misfit, model, args=(labels,), callback=seen.append)

    result = fit(network(), jnp.asarray(LABELS))
    np.testing.assert_allclose(weights(result.x), [0.5, -0.25, 0.1], atol=1e-7)
    assert len(seen) == result.nit
    assert seen[-1](INPUTS[0]) == pytest.approx(LABELS[0])


def test_a_batch_from_one_module_with_a_module_in_args():
    def f(model, sign, teacher):
        return misfit(model, sign * jax.vmap(teacher)(INPUTS))

    teacher = network()
    results = jaxsqp.solve_batch(
        f,
        network(),
        args=(np.array([1.0, -1.0]), teacher),
        bounds=(-9, None),
        batched={"x0": False, "args": (True, False)},
    )
    expected = np.multiply.outer([1, -1], teacher.layers[0].weight)
    np.testing.assert_allclose(results.x.layers[0].weight, expected, atol=1e-7)
    assert results.x.layers[1].fn is teacher.layers[1].fn


def test_an_error_about_a_leaf_gives_its_path():
    model = network()

    def with_bias(value, tree=model):
        return eqx.tree_at(lambda own: own.layers[0].bias, tree, value)

    zeros, path = jax.tree.map(lambda _: 0.0, model), r"\.layers\[0\]\.bias"
    for start, bounds, kind, words in [
        (with_bias(np.array([1j])), None, TypeError, f"x0{path} holds complex"),
        (model, (with_bias(np.zeros(3), zeros), None), ValueError, f"lower side.*x0{path}"),
        (model, (with_bias(np.nan, zeros), None), ValueError, f"nan for x{path}"),
        (model, (with_bias(2.0, zeros), 1), ValueError, f"above upper 1 for x{path}"),
        (model, (None, with_bias("one", zeros)), TypeError, f"upper side.*x0{path}"),
    ]:
        with pytest.raises(kind, match=words):
            jaxsqp.solve(misfit, start, args=(LABELS,), bounds=bounds)
