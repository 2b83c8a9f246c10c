"""What is traced and compiled, and when."""

import argparse
import collections
import functools
import re
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from support import HS71_RHS, QUICK, hs71_sides, solve_hs71

import jaxsqp
from jaxsqp._fingerprint import INCOMPLETE, MAX_VALUES, contents, fingerprint, still_holds
from jaxsqp._qp import osqp


def test_each_function_and_box_osqp_are_traced_once(compilations, monkeypatch):
    calls = []
    box_osqp = osqp._jaxopt().BoxOSQP
    update = box_osqp.update
    monkeypatch.setattr(box_osqp, "update", lambda *a: calls.append("osqp") or update(*a))

    def f(x, centre):
        calls.append("f")
        return jnp.sum((x - centre) ** 2)

    def ineq(x, centre):
        calls.append("ineq")
        return x.sum() - 1

    jaxsqp.solve(f, np.zeros(2), ineq=ineq, bounds=(-5, 5), args=(2.0,))
    assert sorted(calls) == ["f", "ineq", "osqp"]
    assert compilations
    calls.clear()
    compilations.clear()
    result = jaxsqp.solve(f, np.ones(2), ineq=ineq, bounds=(-2, 4), args=(-3.0,))
    assert not calls
    assert not compilations
    np.testing.assert_allclose(result.x, [-2, -2])


def test_a_changed_closure_is_not_solved_with_its_old_value():
    centre = 1.0

    def f(x):
        return (x - centre) ** 2

    assert jaxsqp.solve(f, 0.0, options=QUICK).x == pytest.approx(1)
    centre = 4.0
    assert jaxsqp.solve(f, 0.0, options=QUICK).x == pytest.approx(4)


SETTING = 1.0


class Model:
    shared = 1.0

    def __init__(self):
        self.own = np.ones(3)

    def helper(self):
        return self.shared

    def __call__(self, x):
        return x * self.own * self.helper() * SETTING


def test_the_fingerprint_sees_every_route_to_a_value(monkeypatch):
    model, table, space = Model(), {"a": [1.0]}, types.SimpleNamespace(value=1)
    mapped = jax.vmap(lambda x: model(x) * table["a"][0] * space.value)
    function = functools.partial(lambda g, x: g(x), mapped)
    changes = [
        lambda: model.own.fill(2),
        lambda: table["a"].insert(0, 5.0),
        lambda: setattr(space, "value", 2),
        lambda: monkeypatch.setattr(Model, "shared", 2.0),
        lambda: monkeypatch.setitem(globals(), "SETTING", 2.0),
        lambda: setattr(model, "shared", 3.0),
        lambda: table.update(b=table.pop("a")),
    ]
    for change in changes:
        before = fingerprint(function)
        assert INCOMPLETE not in before
        assert still_holds(before, fingerprint(function))
        change()
        assert not still_holds(before, fingerprint(function))


class Pair(NamedTuple):
    first: float

    def __getitem__(self, _):
        return SETTING


def test_the_fingerprint_sees_function_attributes_and_special_methods(monkeypatch):
    pair = Pair(1.0)

    def f(x):
        return f.weight * pair[0] * x

    f.weight = 1.0
    first = fingerprint(f)
    f.weight = 2.0
    second = fingerprint(f)
    monkeypatch.setitem(globals(), "SETTING", 2.0)
    assert not still_holds(first, second)
    assert not still_holds(second, fingerprint(f))


@pytest.mark.parametrize(
    "value",
    [
        argparse.Namespace(target=1.0),
        collections.deque([1.0]),
        {1.0},
        sparse.csr_array([[1.0]]),
        np.array([[1.0], None], object),
        np.random.default_rng(0).normal,
        [[1.0, "row"] for _ in range(MAX_VALUES)],
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_fingerprint_admits_what_it_cannot_see(value):
    assert INCOMPLETE in fingerprint(lambda x: value)


def test_hidden_state_compiles_again_only_when_it_changes(compilations):
    window = collections.deque([1.0, 3.0], maxlen=2)

    def f(x):
        return jnp.sum((x - np.array(window)) ** 2)

    assert jaxsqp.solve(f, 0.0, options=QUICK).x.item() == pytest.approx(2)
    compilations.clear()
    assert jaxsqp.solve(f, 1.0, options=QUICK).x.item() == pytest.approx(2)
    assert not compilations
    window.append(7.0)
    assert jaxsqp.solve(f, 0.0, options=QUICK).x.item() == pytest.approx(5)


@pytest.mark.parametrize(
    "build",
    [
        lambda a: lambda x: x * a,
        lambda a: lambda x: a,
        lambda a: lambda x: x * np.full(2000, a),
        lambda a: jax.jit(lambda x: x * np.full(2000, a)),
        lambda a: lambda x: jax.lax.cond(x > 0, lambda: x * a, lambda: x),
        lambda a: lambda x: jax.nn.relu(x) if a == 1 else jax.nn.softplus(x),
    ],
)
def test_traces_have_equal_contents_only_if_they_compute_the_same(build):
    first, same, other = (contents(jax.make_jaxpr(build(a))(1.0)) for a in (1.0, 1.0, 1 + 1e-15))
    assert first == same
    assert first != other


def test_arguments_that_cannot_be_traced_become_constants():
    def f(x, count, name, data):
        return sum((x[i] - np.sqrt(data)[i]) ** 2 for i in range(count)) * len(name)

    result = jaxsqp.solve(f, np.zeros(2), args=(2, "cost", np.array([4.0, 9.0])), options=QUICK)
    np.testing.assert_allclose(result.x, [2, 3], atol=1e-7)


@pytest.mark.parametrize("hessian", ["bfgs", "exact"])
def test_a_vmapped_solve_lowers_for_accelerators(hessian):
    options = jaxsqp.Options(hessian=hessian)
    solve = jax.jit(
        jax.vmap(lambda rhs: solve_hs71(rhs, np.float32([1, 5, 5, 1]), options=options))
    )
    with jax.enable_x64(False):
        traced = solve.trace(hs71_sides(37).astype(np.float32))
        texts = [traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "tpu")]
    for text in texts:
        assert not re.search("custom_call|callback|lapack|cpu|f64", text)
        assert "tensor<37x5x5xf32>" in text, "the QP's basis should be vectorised"
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


def test_the_users_products_keep_their_own_precision():
    solve = jax.jit(
        lambda a: jaxsqp.solve(lambda x: jnp.sum((a @ x) ** 2), np.ones(3), options=QUICK)
    )
    lines = solve.trace(np.ones((17, 3))).lower(lowering_platforms=("cuda",)).as_text().splitlines()
    own = [line for line in lines if "dot_general" in line and "17x3" in line]
    assert own
    assert not any("HIGHEST" in line for line in own)


def test_watching_costs_nothing_when_it_is_off():
    text = jax.jit(solve_hs71).lower(HS71_RHS).as_text()
    assert "callback" not in text
    assert "tensor<1001x" not in text
