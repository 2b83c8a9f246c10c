"""`solve_batch` as an accelerator runs it, which `tune_for_cpu=False` asks for anywhere."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import assert_suits_an_accelerator, operations
from support import BARE, HS71, HS71_START, distance, hs71_f, hs71_kkt_error, hs71_sides, lane

import jaxsqp
from jaxsqp import Status
from jaxsqp._batch import program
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


def test_lanes_are_refilled_over_several_chunks(monkeypatch):
    monkeypatch.setattr(program, "MOST_LANES", 16)
    sides = hs71_sides(200)
    sides[[3, 100]] = [np.nan, 40], [25, 200]
    results = lane(solve_many(sides), slice(None))
    assert results.status[[3, 100]].tolist() == [Status.NONFINITE, Status.INFEASIBLE]
    assert results.success.sum() == 198
    for index in np.flatnonzero(results.success):
        assert hs71_kkt_error(lane(results, index), sides[index]) < 1e-6


def test_a_users_factorisation_is_batched_everywhere_but_on_a_cpu_where_that_can_deadlock():
    def f(x, matrix):
        return jnp.sum(jnp.linalg.cholesky(matrix + x**2 * jnp.eye(7)))

    one = jax.vmap(lambda matrix: jaxsqp.solve(f, 1.0, args=(matrix,), options=BARE_IN_STEP).x)
    jaxpr = jax.make_jaxpr(one)(np.tile(np.eye(7), (3, 1, 1)))

    def shapes(on_cpu):
        found = (own for own in operations(jaxpr, on_cpu) if own.primitive.name == "cholesky")
        return {own.invars[0].aval.shape for own in found}

    assert (3, 7, 7) in shapes(on_cpu=False) and (7, 7) in shapes(on_cpu=True) - shapes(False)


def test_float32_stays_on_the_device_and_lowers_for_accelerators(monkeypatch):
    sides = hs71_sides(512).astype(np.float32)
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
    assert np.mean(results.success) >= 0.995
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


def test_two_fits_that_share_much_data_take_two_lanes(programs):
    times = np.linspace(0, 1, 500_000)
    fit(np.array([1.0, 2.0]), times)
    assert temporaries(programs[-1]) < 20 * times.nbytes


def test_the_lanes_shrink_to_fit_the_devices_memory(programs, monkeypatch):
    times = np.linspace(0, 1, 20_000)
    monkeypatch.setattr(program, "budget", lambda _: 100 * times.nbytes)
    fit(np.linspace(1, 2, 64), times)
    assert temporaries(programs[0]) > 25 * times.nbytes >= temporaries(programs[-1])


def test_one_host_call_serves_every_lane(monkeypatch, capsys):
    calls, seen, callback = [], [], jax.pure_callback

    def counted(function, *args, **keywords):
        return callback(lambda *own: calls.append(1) or function(*own), *args, **keywords)

    monkeypatch.setattr(watch.jax, "pure_callback", counted)
    targets = np.linspace(1, 2, 100)[:, None] * [1, -1]
    results = jaxsqp.solve_batch(
        distance,
        0 * targets,
        ineq=lambda x, _: x @ x - 1,
        args=(targets,),
        options=dataclasses.replace(BARE_IN_STEP, verbose=True),
        callback=seen.append,
    )
    assert np.all(results.success)
    assert len(seen) == results.nit.sum()
    assert len(capsys.readouterr().out.splitlines()) == results.nit.sum() + 3 * 100 + 1
    assert 0 < len(calls) < 100
