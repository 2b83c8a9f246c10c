import dataclasses
import functools
import gc
import importlib.metadata
import os
import re

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers may share a GPU
# Most of the suite's time is compilation. Set XLA_FLAGS="" to test the optimised code.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    # XLA aborts on a flag that it does not know, so these are for the release they were tried on.
    + " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    * importlib.metadata.version("jaxlib").startswith("0.10."),
)

import jax
import matplotlib.pyplot as plt
import pytest

import jaxsqp
from jaxsqp import _solve
from jaxsqp._problem import staging
from jaxsqp._problem.identity import Cache
from jaxsqp._run import jax_loop, python_loop, solver

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000, 50, 100)  # tracing makes many objects and little garbage


def pytest_ignore_collect(collection_path, config):
    """`-m device` must not need the libraries that other tests import."""
    is_other = collection_path.match("test_*.py") and collection_path.stem != "test_device"
    return (config.option.markexpr == "device" and is_other) or None


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run the cases marked `slow`")


def pytest_collection_modifyitems(config, items):
    """Each slow case compiles a solver of its own, and CI has no time for them all."""

    def is_slow(item):
        mark = item.get_closest_marker("slow")
        return mark and (not mark.args or re.search(*mark.args, item.callspec.id))

    if not (config.option.full or config.option.markexpr == "device"):
        config.hook.pytest_deselected(items=list(filter(is_slow, items)))
        items[:] = [item for item in items if not is_slow(item)]


@pytest.fixture(params=["cpu", "accelerator"])
def program(request):
    """The options of the program that a CPU gets, and then of the one that an accelerator gets."""
    return jaxsqp.Options(tune_for_cpu=request.param == "cpu")


@pytest.fixture
def fresh_programs(monkeypatch):
    """For a test that patches the solver: it neither uses nor leaves a traced program."""
    monkeypatch.setattr(staging, "_families", Cache(1))
    core_for = functools.cache(solver.core_for.__wrapped__)
    for module in (solver, jax_loop, python_loop):
        monkeypatch.setattr(module, "core_for", core_for)


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles something."""
    events = []

    def listen(event, _duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def run_script(tmp_path, monkeypatch, capsys, pytestconfig):
    """Gives the output of code, run in its own folder with float64 off, as a reader has it.

    Without `--full` its small eager solves take the Python loop, and so share a few compiled cores.
    """

    def stepwise(solver, task, options, run=_solve._run):
        shared = dataclasses.replace(options, loop="python")
        return run(solver, task, shared if solver.is_small else options)

    def run(code):
        exec(code, {"__name__": "__main__"})
        jax.effects_barrier()
        return capsys.readouterr().out

    if not pytestconfig.option.full:
        monkeypatch.setattr(_solve, "_run", stepwise)
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield run
    jax.config.update("jax_enable_x64", True)
    plt.close("all")
