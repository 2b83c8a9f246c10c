"""Throughput on the families beside the peers, and how time and memory grow with a batch."""

import functools
import os
import re
import sys
import threading
import time
import types
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import psutil

import jaxsqp
from benchmarks import solvers
from benchmarks.families import FAMILIES
from benchmarks.problem import is_solution, print_table, timed

SAMPLE = 32
SLOW_BATCH = 64  # enough to give the rate of a peer that takes one problem at a time
PICTURE = Path(__file__).parent.parent / "docs" / "throughput.png"


def batch(family, _, **settings):
    problem, options = family.problem(), jaxsqp.Options(**settings)
    shared = {"options": options, "batched": {"x0": False}, **problem.constraints}
    return lambda ps: jaxsqp.solve_batch(problem.f, problem.x0, args=(ps,), **shared).x


def mapped(family, _):
    problem = family.problem()
    solve = functools.partial(jaxsqp.solve, problem.f, problem.x0, **problem.constraints)
    return jax.jit(jax.vmap(lambda p: solve(args=(p,)).x))


def slsqp(family, _):
    run = solvers.slsqp(family.problem(), ftol=1e-12)
    return lambda ps: [run(p).x for p in ps]


def casadi(family, size, plugin):
    """CasADi gets expression graphs, so no Python runs in its solves."""
    import casadi as ca

    x, p = ca.SX.sym("x", len(family.x0)), ca.SX.sym("p", len(family.parameters[0]))
    ops = types.SimpleNamespace(sin=ca.sin, cos=ca.cos, sum=ca.sum1, cumsum=ca.cumsum)
    f, ineq, eq = family.model(ops, x, p)
    settings = {"print_time": False, "calc_lam_p": False}
    if plugin == "ipopt":
        settings["ipopt"], threads = {"print_level": 0, "sb": "yes"}, ()
    else:
        settings |= {f"print_{part}": False for part in ("header", "iteration", "status")}
        settings |= {"qpsol": "daqp", "qpsol_options": {"error_on_fail": False}}
        settings |= {"hessian_approximation": "limited-memory", "lbfgs_memory": 200}
        settings |= {"max_iter": 100, "max_iter_ls": 15, "show_eval_warnings": False}
        threads = ("thread", os.cpu_count())
    rows = ca.vertcat(*ineq, *eq)
    solver = ca.nlpsol("peer", plugin, {"x": x, "p": p, "f": f, "g": rows}, settings)
    solver = solver.map(size, *threads)
    floor = np.where(np.arange(rows.numel()) < ca.vertcat(*ineq).numel(), -np.inf, 0)
    limits = {"lbx": family.bounds[0], "ubx": family.bounds[1], "lbg": floor, "ubg": 0}
    return lambda ps: np.array(solver(x0=family.x0, p=ps.T, **limits)["x"]).T


OURS = {
    "solve_batch": batch,
    "solve_batch, active-set": functools.partial(batch, qp="active-set"),
    "solve_batch, active-set, exact": functools.partial(batch, qp="active-set", hessian="exact"),
    "jit(vmap(solve))": mapped,
}
PEERS = {
    "CasADi SQP": functools.partial(casadi, plugin="sqpmethod"),
    "CasADi IPOPT": functools.partial(casadi, plugin="ipopt"),
    "SLSQP": slsqp,
}


def _rate(name, family):
    """Verified solves a second, and the share of a sample that was verified."""
    size = SLOW_BATCH if name in ("CasADi IPOPT", "SLSQP") else family.size
    ps, judge = family.draw(size), family.problem().judge()

    def prepare():
        solve = (OURS | PEERS)[name](family, size)
        return lambda: np.asarray(solve(ps))

    xs, _, seconds = timed(prepare, seconds=1.0)
    sample = np.linspace(0, size - 1, SAMPLE).astype(int)
    share = np.mean([is_solution(judge(xs[i], ps[i])) for i in sample])
    print(name, family.model.__name__, share * size / seconds, share, file=sys.stderr)
    return share * size / seconds, share


def _chosen(arguments):
    return {name: f for name, f in FAMILIES.items() if re.fullmatch(arguments.only, name)}


def throughput(arguments):
    families = _chosen(arguments)
    names = [
        name for name in OURS | PEERS if name in PEERS or re.fullmatch(arguments.solvers, name)
    ]
    found = np.array([[_rate(name, family) for name in names] for family in families.values()])
    rates, shares = found.T
    ratios = rates / rates[-len(PEERS) :].max(axis=0)

    def cell(rate, share):
        return f"{rate:,.0f}" + ("" if share == 1 else f" ({share:.0%} verified)")

    print_table(
        ("Solves a second", *families, "Over the fastest peer"),
        (
            (name, *map(cell, rates[i], shares[i]), f"{np.exp(np.log(ratios[i]).mean()):.2g}×")
            for i, name in enumerate(names)
        ),
    )
    if families == FAMILIES:
        _draw(names, rates)


def _draw(names, rates):
    figure, panels = plt.subplots(
        1, len(FAMILIES), figsize=(11, 2.8), sharey=True, layout="constrained"
    )
    colours = ["tab:blue" if name in OURS else "grey" for name in names]
    for axes, (title, family), column in zip(panels, FAMILIES.items(), rates.T, strict=True):
        axes.bar_label(axes.barh(names, column, color=colours), fmt="{:,.0f}", padding=2)
        axes.set(
            title=f"{title}, {len(family.x0)} variables", xticks=[], xlim=(0, 1.4 * column.max())
        )
    panels[0].invert_yaxis()
    figure.supxlabel("verified solves a second, on a CPU", size="medium")
    figure.savefig(PICTURE, dpi=100)


def _time_and_peak(run):
    """The seconds that a call takes, and the most that it adds to the resident memory."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    began = time.perf_counter()
    kept = np.asarray(run())
    seconds = time.perf_counter() - began
    sizes.append(process.memory_info().rss)
    done.set()
    watcher.join()
    return len(kept), seconds, max(sizes) / 1e6


def memory(arguments):
    def rows():
        for name, family in _chosen(arguments).items():
            solve = batch(family, None)
            solve(family.draw(family.size))
            for size in (family.size, 10 * family.size, *([10**6] if name == "hs71" else [])):
                count, seconds, peak = _time_and_peak(functools.partial(solve, family.draw(size)))
                yield name, f"{count:,}", f"{seconds:.2f}", f"{peak:,.0f}"

    print_table(("Family", "Problems", "Seconds", "Peak of the process, MB"), rows())
