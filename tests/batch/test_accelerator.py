"""`solve_batch` as an accelerator runs it, which `tune_for_cpu=False` asks for anywhere."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import arrays, assert_suits_an_accelerator, operations
from support import (
    BARE,
    HS71,
    HS71_RHS,
    HS71_START,
    distance,
    hs71_f,
    hs71_kkt_error,
    hs71_sides,
    lane,
    solve_hs71,
)

import jaxsqp
from jaxsqp._batch import program
from jaxsqp._linalg import lapack
from jaxsqp._qp import wide
from jaxsqp._run import watch

IN_STEP = jaxsqp.Options(tune_for_cpu=False)
BARE_IN_STEP = dataclasses.replace(BARE, tune_for_cpu=False)


def solve_many(sides, start=HS71_START, **settings):
    settings = {"options": IN_STEP, "batched": {"x0": False}, **settings}
    return jaxsqp.solve_batch(hs71_f, start, args=(sides,), **HS71, **settings)


@pytest.fixture
def programs(monkeypatch):
    """The programs that batches compile, and last in the list the one that they run."""
    found, compile_one = [], program.Batch._compile
    monkeypatch.setattr(
        program.Batch, "_compile", lambda *args: found.append(compile_one(*args)) or found[-1]
    )
    return found


def temporaries(compiled):
    return compiled.compiled.memory_analysis().temp_size_in_bytes


def test_lanes_are_refilled_while_hard_problems_go_on_and_share_each_host_call(monkeypatch, capsys):
    def f(x, number, hardness):
        valley = hardness * (x[2] - x[1] ** 2) ** 2 + distance(x[1:], 1)
        return (x[0] - number) ** 2 + valley, {"sum": x[0] + number, "name": "valley"}

    def counted(function, *args, **keywords):
        return callback(lambda *own: calls.append(1) or function(*own), *args, **keywords)

    numbers, calls, seen, callback = np.arange(2000.0), [], [], jax.pure_callback
    starts, hard = np.c_[numbers, np.tile([-1.2, 1], (2000, 1))], [5, 50, 500]
    monkeypatch.setattr(watch.jax, "pure_callback", counted)
    results = jaxsqp.solve_batch(
        f,
        starts,
        args=(numbers, 1e4 * np.isin(numbers, hard)),
        options=dataclasses.replace(IN_STEP, verbose=True),
        callback=lambda x: seen.append(round(x[0])),
        has_aux=True,
    )
    assert results.success.all()
    np.testing.assert_allclose(results.x, np.c_[numbers, np.ones((2000, 2))], atol=1e-5)
    np.testing.assert_allclose(results.aux["sum"], 2 * numbers, atol=1e-5)
    began, ended = seen.index(1999), {number: place for place, number in enumerate(seen)}
    assert ended[0] < began < min(ended[number] for number in hard)
    assert results.aux["name"] == "valley" and len(seen) == results.nit.sum()
    assert len(capsys.readouterr().out.splitlines()) == results.nit.sum() + 3 * 2000 + 1
    assert 0 < len(calls) < 2000


def test_a_lane_that_has_no_qp_keeps_no_other_waiting(monkeypatch, fresh_programs):
    """Where f is NaN, a lane searches for many passes, and any QP there would run to its limit."""
    steps, step = [], wide.step

    def counted(*args):
        jax.debug.callback(lambda: steps.append(1))
        return step(*args)

    def nearest(target):
        options = dataclasses.replace(BARE_IN_STEP, hessian="lbfgs")
        return jaxsqp.solve(distance, np.zeros(151), args=(target,), options=options)

    monkeypatch.setattr(wide, "step", counted)
    results = jax.vmap(nearest)(np.array([1, np.nan]))
    jax.effects_barrier()
    assert results.success.tolist() == [True, False]
    assert 0 < len(steps) <= 3 * (results.nit[0] + 1)


def test_shared_data_is_not_copied_to_every_lane():
    def fit(matrix, target):
        def f(x):
            return jnp.mean(jnp.tanh(matrix @ x) ** 2) + distance(x, target)

        return jaxsqp.solve(f, target, options=dataclasses.replace(IN_STEP, hessian="lbfgs")).x

    for n in (10, 200):
        traced = jax.make_jaxpr(jax.vmap(fit, (None, 0)))(np.ones((77, n)), np.ones((33, n)))
        shapes = {own.shape for own in arrays(operations(traced, on_cpu=False))}
        assert {(33, 77), (77, 33)} & shapes and (33, 77, n) not in shapes


def test_a_small_solve_has_one_loop_no_branch_and_no_eigenvalues():
    traced = jax.make_jaxpr(lambda rhs: solve_hs71(rhs, options=IN_STEP).x)(HS71_RHS)
    equations = operations(traced, on_cpu=False)
    names = [own.primitive.name for own in equations if not own.params.get("branches_platforms")]
    assert [names.count(name) for name in ("while", "cond", "eigh")] == [1, 0, 0]


@pytest.mark.parametrize("routine", ["cholesky", "inverse_factor", "lu", "negatives"])
def test_a_library_is_given_nothing_that_is_not_finite(routine, monkeypatch):
    given, true = [], jax.lax.linalg

    def watched(name):
        def call(matrix, **keywords):
            jax.debug.callback(given.append, matrix)
            return getattr(true, name)(matrix, **keywords)

        return call

    watching = types.SimpleNamespace(**{name: watched(name) for name in ("cholesky", "eigh", "lu")})
    monkeypatch.setattr(lapack, "lax", types.SimpleNamespace(linalg=watching))
    matrix = np.diag([np.nan, np.inf, *range(1, 5 + len(routine))])  # or JAX would reuse a trace
    jax.block_until_ready(getattr(lapack, routine)(matrix))
    jax.effects_barrier()
    assert given and np.isfinite(given).all()


def test_a_users_factorisation_is_batched_everywhere_but_on_a_cpu_where_that_can_deadlock():
    def f(x, matrix):
        return jnp.sum(jnp.linalg.cholesky(matrix + x**2 * jnp.eye(7)))

    one = jax.vmap(lambda matrix: jaxsqp.solve(f, 1.0, args=(matrix,), options=BARE_IN_STEP).x)
    jaxpr = jax.make_jaxpr(one)(np.tile(np.eye(7), (3, 1, 1)))

    def shapes(on_cpu):
        found = (own for own in operations(jaxpr, on_cpu) if own.primitive.name == "cholesky")
        return {own.invars[0].aval.shape for own in found}

    assert (3, 7, 7) in shapes(on_cpu=False) and (7, 7) in shapes(on_cpu=True) - shapes(False)


def test_float32_stays_on_the_device_and_lowers_for_accelerators(monkeypatch, fresh_programs):
    sides = hs71_sides(512).astype(np.float32)
    sides[:2] = [np.nan, 40], [25, 200]
    with jax.enable_x64(False):
        given = jnp.asarray(sides)
        traced, lower = [], jax.stages.Traced.lower
        with monkeypatch.context() as patch:
            patch.setattr(
                jax.stages.Traced, "lower", lambda own, **k: traced.append(own) or lower(own, **k)
            )
            solve_many(given)
        assert_suits_an_accelerator(traced[-1], (512, 4, 4))
        # On a CPU no transfer is made, so JAX's own guard would see nothing.
        with monkeypatch.context() as patch:
            for name in ("asarray", "array"):
                patch.setattr(np, name, refusing_large_arrays(getattr(np, name)))
            results = solve_many(given)
    assert results.x.dtype == np.float32
    assert results.status[:2].tolist() == [jaxsqp.Status.NONFINITE, jaxsqp.Status.INFEASIBLE]
    assert np.mean(results.success[2:]) >= 0.995
    results = lane(results, slice(None))
    for index in np.flatnonzero(results.success):
        assert hs71_kkt_error(lane(results, index), sides[index]) < 2e-3


def refusing_large_arrays(convert):
    def checked(value, *args, **keywords):
        assert not (isinstance(value, jax.Array) and value.size >= 512), "copied to the host"
        return convert(value, *args, **keywords)

    return checked


def fit(levels, times):
    def misfit(rate, level, times):
        return jnp.mean((jnp.exp(-rate * times) - jnp.exp(-level * times)) ** 2)

    settings = {"batched": {"args": (True, False)}, "options": BARE_IN_STEP}
    results = jaxsqp.solve_batch(misfit, 0 * levels, args=(levels, times), **settings)
    np.testing.assert_allclose(results.x, levels, atol=1e-5)


def test_two_fits_take_two_lanes(monkeypatch):
    def refuse(*args):
        raise InterruptedError(f"{args[-1]} lanes")

    monkeypatch.setattr(program.Batch, "_compile", refuse)
    with pytest.raises(InterruptedError, match=r"^2 lanes"):
        fit(np.array([1.0, 2.0]), np.linspace(0, 1, 500))


def test_the_lanes_shrink_to_fit_the_devices_memory(programs, monkeypatch):
    times = np.linspace(0, 1, 20_000)
    monkeypatch.setattr(program, "budget", lambda _: 100 * times.nbytes)
    fit(np.linspace(1, 2, 64), times)
    assert temporaries(programs[0]) > 25 * times.nbytes >= temporaries(programs[-1])
