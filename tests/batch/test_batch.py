"""`solve_batch`, in this process and in others."""

import concurrent.futures
import signal
import socket
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
from support import BARE, HS71, HS71_START, distance, hs71_f, hs71_kkt_error, hs71_sides, lane

import jaxsqp
from jaxsqp import Status


def solve_many(sides, x0=None, **settings):
    x0 = np.tile(HS71_START, (len(sides), 1)) if x0 is None else x0
    return jaxsqp.solve_batch(hs71_f, x0, args=(sides,), **HS71, **settings)


def test_any_size_from_any_thread_with_one_compilation(compilations, capsys):
    sides = hs71_sides(3000)
    sides[7] = np.nan
    results = solve_many(sides)
    assert np.flatnonzero(~np.asarray(results.success)).tolist() == [7]
    for index in range(0, 3000, 111):
        assert hs71_kkt_error(lane(results, index), sides[index]) < 1e-6

    compilations.clear()
    sizes = (0, 1, 2, 1500, 2999)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        parts = list(pool.map(lambda size: solve_many(sides[:size]), sizes))
    solve_many(sides[:50], progress=True)
    assert not compilations
    assert "50/50" in capsys.readouterr().err
    for size, part in zip(sizes, parts, strict=True):
        np.testing.assert_array_equal(part.x, np.asarray(results.x)[:size])
    assert "empty" in repr(parts[0])

    moved = solve_many(sides + 0.01, results.x, warm_start=results)
    assert np.median(moved.nit) <= 3 < np.median(results.nit)
    assert hs71_kkt_error(lane(moved, 2999), sides[2999] + 0.01) < 1e-6


def test_choosing_what_is_batched():
    def f(x, target, weights, name):
        return jnp.sum(weights * (x[name] - target) ** 2)

    rng = np.random.default_rng(0)
    targets, upper = rng.normal(size=(9, 3)), rng.uniform(0, 1, 9)
    upper[4] = -2
    with jax.enable_x64(False):
        results = jaxsqp.solve_batch(
            f,
            {"v": np.zeros(3)},
            bounds=(-1, upper),
            args=(targets, np.arange(1.0, 4), "v"),
            batched={"x0": False, "args": (True, False, False), "bounds": (False, True)},
        )
    valid = np.arange(9) != 4
    assert lane(results, 4).status == Status.INVALID_BOUNDS
    expected = np.clip(targets, -1, upper[:, None])
    np.testing.assert_allclose(lane(results, valid).x["v"], expected[valid], atol=1e-3)


def test_under_jit_and_grad():
    def total(targets):
        starts = np.zeros((3, 2))
        return jaxsqp.solve_batch(
            distance, starts, bounds=(0, 1), args=(targets,), options=BARE
        ).fun.sum()

    targets = np.array([[2.0, 0.5], [-1.0, 3.0], [0.1, 0.2]])
    expected = 2 * (targets - np.clip(targets, 0, 1))
    np.testing.assert_allclose(jax.jit(jax.grad(total))(targets), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"args": (np.zeros((4, 2)),)}, r"x0 has 3, args\[0\] has 4"),
        ({"args": (1.0,)}, r"args\[0\] is a scalar"),
        ({"batched": {"x": False}}, "batched must be a dictionary"),
        ({"batched": {"args": (True, True)}}, r"batched\['args'\]"),
        ({"batched": {"x0": False, "args": False}}, "Nothing is batched"),
        ({"bounds": (1, 0)}, "lower 1 above upper 0"),
    ],
)
def test_bad_batches(arguments, words):
    with pytest.raises(ValueError, match=words):
        jaxsqp.solve_batch(distance, np.zeros((3, 2)), **{"args": (np.zeros((3, 2)),), **arguments})


CLIP = """
    import jax, numpy as np, jaxsqp
    from support import BARE, distance
    def check(size, place=np.asarray):
        targets = np.random.default_rng(0).normal(size=(size, 2)).astype(np.float32)
        results = jaxsqp.solve_batch(
            distance, 0 * targets, bounds=(0, 1), args=(place(targets),), options=BARE
        )
        np.testing.assert_allclose(results.x, np.clip(targets, 0, 1), atol=1e-3)
        return results
"""


def test_several_devices_share_the_batch_and_solve_takes_its_sharded_result():
    code = f"""{CLIP}
    jax.config.update("jax_num_cpu_devices", 3)
    check(0), check(1)
    with jax.set_mesh(jax.make_mesh((3,), ("own",))):
        check(4001)
    spread = check(3300).x
    mean = jaxsqp.solve(distance, np.zeros(2), args=(spread,), options=BARE).x
    np.testing.assert_allclose(mean, np.mean(np.asarray(spread), axis=0), atol=1e-3)
    print([shard.data.shape[0] for shard in spread.addressable_shards])
    """
    assert support.run_python(code).strip() == "[1100, 1100, 1100]"


def test_inside_the_users_own_shard_map():
    def clip(targets):
        return jaxsqp.solve_batch(distance, targets, bounds=(0, 1), args=(targets,), options=BARE).x

    targets, mesh = np.array([[-1.0], [0.5], [2.0]]), jax.sharding.Mesh(jax.devices()[:1], "own")
    specs = {"mesh": mesh, "in_specs": jax.P("own"), "out_specs": jax.P("own")}
    with pytest.raises(TypeError, match="check_vma=False"):
        jax.jit(jax.shard_map(clip, **specs))(targets)
    found = jax.jit(jax.shard_map(clip, check_vma=False, **specs))(targets)
    np.testing.assert_allclose(found, [[0], [0.5], [1]])


def test_two_processes_share_the_batch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def worker(rank):
        code = f"""{CLIP}
    jax.distributed.initialize("{address}", 2, {rank}, coordinator_bind_address="{address}")
    spread = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "i"), jax.P("i"))
    check(2501)
    check(10, lambda a: jax.make_array_from_callback(a.shape, spread, lambda index: a[index]))
    seen = []
    watch = {{"callback": seen.append, "options": BARE}}
    watched = jaxsqp.solve_batch(lambda x: (x - 2) ** 2, np.zeros(8), **watch)
    print("share", len(seen) / watched.nit.sum())
    """
        return support.run_python(code, no_proxy="127.0.0.1")

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert all("share 0.5" in output for output in pool.map(worker, range(2)))


def test_ctrl_c_stops_a_long_batch():
    code = """
        import signal, numpy as np, jaxsqp
        from support import BARE
        signal.signal(signal.SIGINT, signal.default_int_handler)
        seen = []
        def announce(x):
            seen.append(x)
            if len(seen) == 100:
                print("running", flush=True)
        try:
            starts = np.zeros(10**6)
            jaxsqp.solve_batch(lambda x: (x - 2) ** 4, starts, callback=announce, options=BARE)
        except KeyboardInterrupt:
            print("interrupted", len(seen))
    """
    command, environment = support.python_command(code), support.python_environment()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            word, iterations = child.communicate(timeout=60)[0].split()[-2:]
        finally:
            child.kill()
    assert word == "interrupted"
    assert int(iterations) < 10**5
