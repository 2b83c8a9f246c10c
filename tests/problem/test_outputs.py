"""`Outputs` and `has_aux`: what f may return beside its value."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BARE, distance, solve

import jaxsqp
from jaxsqp import Outputs

TARGETS = np.array([[3.0, 4.0], [-1.0, 2.0], [0.3, 0.1]])


def test_a_shared_rollout_runs_once_for_each_evaluation_and_each_differentiation():
    runs = []

    def f(pushes):
        """The least effort that ends at 4, with a first step of at most 0.25."""
        jax.debug.callback(lambda _: runs.append(1), pushes)
        path = jax.lax.scan(lambda at, push: (at + push, at + push), 0.0, pushes)[1]
        return Outputs(pushes @ pushes, ineq={"first": path[0] - 0.25}, eq=path[-1] - 4)

    result = solve(f, np.zeros(4), BARE)  # so no Hessian is taken
    jax.effects_barrier()
    np.testing.assert_allclose(result.x, [0.25, 1.25, 1.25, 1.25], atol=1e-7)
    np.testing.assert_allclose(result.multipliers.ineq["first"], 2, atol=1e-6)
    np.testing.assert_allclose(result.multipliers.eq, -2.5, atol=1e-6)
    assert result.nfev <= len(runs) <= result.nfev + result.njev


def test_outputs_beside_a_separate_function_with_exact_hessians():
    result = solve(
        lambda x: Outputs(x.sum(), eq=x @ x - 25),
        [1.0, -2.0],
        ineq=lambda x: -3 - x[0],
        options=jaxsqp.Options(hessian="exact"),
    )
    np.testing.assert_allclose(result.x, [-3, -4], atol=1e-7)
    np.testing.assert_allclose(result.multipliers[:2], [1 / 4, 1 / 8], atol=1e-7)
    assert result.aux is None


def nearest(x, target):
    aux = {"miss": x - target, "name": "disc", "quadrant": (x > 0).astype(int), "count": 2}
    return Outputs(distance(x, target), ineq=x @ x - 1), aux


def on_disc(target):
    return target / np.maximum(np.linalg.norm(target, axis=-1, keepdims=True), 1)


def test_aux_is_that_of_the_returned_point_with_its_derivatives():
    def solved(target, **settings):
        options = dataclasses.replace(BARE, **settings)
        return solve(nearest, [0, 0], args=(target,), has_aux=True, options=options)

    target = TARGETS[0]
    for result in (solved(target, max_iter=1), solved(target)):
        np.testing.assert_allclose(result.aux["miss"], result.x - target)
    assert list(result.aux) == ["miss", "name", "quadrant", "count"]
    assert (result.aux["name"], result.aux["count"]) == ("disc", 2)
    assert result.aux["quadrant"].tolist() == [1, 1]
    found = jax.jit(jax.jacrev(lambda target: solved(target).aux["miss"]))(target)
    expected = (np.eye(2) - np.outer(target, target) / 25) / 5 - np.eye(2)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow("accelerator")
def test_aux_in_a_batch(program):
    options = dataclasses.replace(BARE, tune_for_cpu=program.tune_for_cpu)
    results = jaxsqp.solve_batch(
        nearest, 0 * TARGETS, args=(TARGETS,), has_aux=True, options=options
    )
    np.testing.assert_allclose(results.aux["miss"], on_disc(TARGETS) - TARGETS, atol=1e-7)
    assert results.aux["quadrant"].tolist() == [[1, 1], [0, 1], [1, 1]]
    assert results.aux["name"] == "disc"


@pytest.mark.slow
def test_a_masked_failure_does_not_poison_the_gradient_of_aux():
    def solved(scale, level):
        def f(x):
            return Outputs((x - 9) ** 2, ineq=x - jnp.sqrt(level)), scale * x

        return solve(f, 0.0, BARE, has_aux=True)

    def loss(scale, levels):
        results = jax.vmap(solved, (None, 0))(scale, levels)
        return jnp.where(results.success, results.aux, 0).sum()

    scale, levels = jax.jit(jax.grad(loss, (0, 1)))(3.0, np.array([4.0, -1.0]))
    np.testing.assert_allclose([scale, *levels], [2, 0.75, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"f": lambda x: (x @ x, x)}, ValueError, "has_aux=True"),
        ({"has_aux": True}, TypeError, r"pair \(value, aux\)"),
        ({"f": lambda x: Outputs(x)}, ValueError, "f must return a scalar"),
        ({"f": lambda x: Outputs(0.0, eq=x), "eq": jnp.sum}, TypeError, "eq is given twice"),
        ({"ineq": lambda x: Outputs(0.0)}, TypeError, "Only f may return Outputs"),
        ({"f": lambda x: Outputs(0.0, x > 0)}, TypeError, "ineq returned a comparison"),
    ],
)
def test_bad_outputs(arguments, kind, words):
    with pytest.raises(kind, match=words):
        solve(**{"f": jnp.sum, "x0": np.zeros(2), **arguments})
