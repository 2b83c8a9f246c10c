"""Each name in `_unofficial.py` still does its job, and a solve can do without it."""

import dataclasses
import functools
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import launches
from support import BARE, distance, solve

import jaxsqp
from jaxsqp import _unofficial
from jaxsqp._qp import osqp


@pytest.mark.skipif(jax.device_count() > 1, reason="no call is marked on several devices")
def test_xla_keeps_a_marked_call_whole():
    assert _unofficial.may_mark(), "this release of JAX is new: see docs/contributing.md"

    def waves(x):
        return [jnp.sin(x), jnp.cos(x[:2]), jnp.exp(x[0])]

    x, marked = np.ones(3), functools.partial(_unofficial.call_marked, waves)
    counts = [launches(jax.jit(own).lower(x).compile(), x)[1] for own in (marked, waves)]
    assert counts == [1, 3]


@pytest.mark.parametrize(("version", "is_untested"), [("0.10.2", False), ("9.0.1", True)])
def test_verbose_names_an_untested_jaxlib(version, is_untested, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr("jaxlib.__version__", version)
        caution = runpy.run_path(_unofficial.__file__)["CAUTION"]
    monkeypatch.setattr("jaxsqp._run.solver.CAUTION", caution)
    assert solve(distance, [0, 0], args=(np.ones(2),), options=jaxsqp.Options(verbose=True)).success
    assert (f"not tested with jaxlib {version}" in capsys.readouterr().out) == is_untested


def test_xla_takes_our_level_of_optimisation_unless_the_user_has_set_one(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=1")
    assert _unofficial.optimised_at(2) is None
    monkeypatch.setenv("XLA_FLAGS", "")
    assert (options := _unofficial.optimised_at(2))
    assert jax.jit(jnp.negative, compiler_options=options)(1) == -1  # XLA refuses an unknown option


def test_a_sparse_solve_needs_no_mark(monkeypatch):
    monkeypatch.setattr(_unofficial, "set_xla_metadata", None)
    target, options = np.arange(7.0), dataclasses.replace(BARE, structure="sparse")
    problem = {"eq": lambda x, _: jnp.diff(x), "args": (target,), "options": options}
    np.testing.assert_allclose(jaxsqp.solve(distance, 0 * target, **problem).x, 3)


@pytest.mark.parametrize("heeded", [True, False])
def test_box_osqp_takes_the_same_step_with_our_factors_or_its_own(heeded, monkeypatch):
    if not heeded:
        monkeypatch.setattr(osqp, "set_linear_solver", lambda *_: None)
    calls, one = [], jnp.ones(1)
    qp = osqp.BoxQP(-3 * one, lambda w: w, lambda w: w, -one, one)
    step = jax.jit(
        lambda: osqp.admm_step(qp, one, lambda right: calls.append(1) or right / 2, one, 0 * one)
    )
    np.testing.assert_allclose(step(), [[2], [1]], rtol=1e-5)
    assert bool(calls) == heeded


def test_a_problem_that_prints_is_compiled_once(compilations, capsys):
    def f(x):
        jax.debug.print("at {}", x)
        return (x - 2) ** 2

    for start in (0.0, 1.0):
        assert jaxsqp.solve(f, start).success
    assert len(compilations) == 1
    assert "at 1.0" in capsys.readouterr().out
