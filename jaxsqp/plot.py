"""Pictures of a solve that was run with `Options(history=True)`. They need matplotlib."""

from collections.abc import Callable
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsqp._problem.inputs import flat_bounds
from jaxsqp._problem.layout import Layout, Variables, flatten
from jaxsqp._problem.tracing import Outputs
from jaxsqp._result import History, Result

__all__ = ["convergence", "path"]

_GRID = 241
_MARGIN = 0.35  # of the path's extent


def _rows_in_use(solved: Result | History) -> History:
    history = solved.history if isinstance(solved, Result) else solved
    if not isinstance(history, History):
        raise ValueError("There is no history to draw. Solve with Options(history=True).")
    if history.fun.ndim != 1:
        raise ValueError("This is a batch. Pick one solve: jax.tree.map(lambda a: a[i], result).")
    used = ~np.isnan(history.step)
    return jax.tree.map(lambda column: np.asarray(column)[used], history)


def convergence(result: Result | History) -> Figure:
    """Draw the objective, the KKT residuals, the steps and the penalties, by iteration.

    Args:
        result: One solve's result, or its history.

    Returns:
        A new figure. Zeros are left out of its logarithmic panels.
    """
    history = _rows_in_use(result)
    panels = {
        "Objective": {"f": history.fun},
        "KKT residuals": {"violation θ": history.violation, "stationarity": history.stationarity},
        "Steps": {"length": history.step, "α": history.alpha},
        "Penalties": {"μ": history.mu, "ν": history.nu},
    }
    figure, grid = plt.subplots(2, 2, figsize=(8, 5.5), sharex=True, layout="constrained")
    for axes, (title, curves) in zip(grid.flat, panels.items(), strict=True):
        logarithmic = len(curves) > 1 and any(np.any(values > 0) for values in curves.values())
        for (label, values), style in zip(curves.items(), ("o-", ".--"), strict=False):
            shown = np.where(values > 0, values, np.nan) if logarithmic else values
            axes.plot(shown, style, markersize=4, label=label)
        axes.set(title=title, yscale="log" if logarithmic else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
        axes.legend()
    figure.supxlabel("iteration")
    return figure


def path(
    result: Result | History,
    f: Callable[..., Any],
    *,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    args: tuple[Any, ...] = (),
) -> Figure:
    """Draw the iterates of a problem in two variables, over the contours of `f`.

    Points that break an inequality or a bound are grey, and each equality is a dashed line.

    Args:
        result: One solve's result, or its history.
        f: The objective. It and the other arguments are those given to `solve`.

    Returns:
        A new figure.
    """
    history = _rows_in_use(result)
    layout = Layout.of(jax.tree.map(lambda column: column[0], history.x))
    if layout.size != 2:
        raise ValueError(f"plot.path draws two variables, and this problem has {layout.size}.")
    points = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(history.x)])
    lower, upper = flat_bounds(bounds, layout, points.dtype)
    extent = np.ptp(points, axis=0)
    margin = _MARGIN * np.where(extent > 0, extent, np.maximum(np.abs(points[0]), 1))
    ticks = np.linspace(points.min(axis=0) - margin, points.max(axis=0) + margin, _GRID)
    mesh = np.meshgrid(*ticks.T)
    grid = np.stack(mesh, axis=-1).reshape(-1, 2)
    inside = np.clip(grid, lower, upper)

    shape = Variables(result.x, layout, points.dtype) if isinstance(result, Result) else None

    def at(vector: Any) -> list[Any]:
        x = layout.unflatten(vector)
        x = x if shape is None else shape.whole(x)
        found = f(x, *args)
        found = found[0] if type(found) is tuple else found  # without any aux
        found = found if isinstance(found, Outputs) else Outputs(found)
        parts = zip(found, (None, ineq, eq), strict=True)
        return [flatten(part if g is None else g(x, *args), points.dtype) for part, g in parts]

    values, rows, equalities = (
        np.asarray(part).T.reshape(-1, _GRID, _GRID) for part in jax.vmap(at)(inside)
    )
    figure, axes = plt.subplots(figsize=(6.5, 5), layout="constrained")
    outside = np.any(grid != inside, axis=1).reshape(_GRID, _GRID)
    heights = np.ma.masked_where(outside, np.ma.masked_invalid(values[0]))
    shares = np.linspace(0, 1, 16) ** 1.5
    levels = np.unique(np.quantile(heights.compressed(), shares)) if heights.count() else ()
    if len(levels) > 1:
        lines = axes.contour(*mesh, heights, levels, linewidths=0.8)
        figure.colorbar(lines, label="f", format="%.3g")
    infeasible = outside | np.any(~(rows <= 0), axis=0)
    axes.contourf(*mesh, infeasible, [0.5, 1.5], colors="grey", alpha=0.35)
    for values, style in [(row, "solid") for row in rows] + [(row, "dashed") for row in equalities]:
        if np.any(values < 0) and np.any(values > 0):
            masked = np.ma.masked_where(outside, values)
            axes.contour(*mesh, masked, [0], colors="black", linestyles=style, linewidths=1.2)
    axes.plot(*points.T, color="tab:red", marker=".", label="iterates")
    axes.plot(*points[0], "o", color="tab:red", markerfacecolor="white", label="start")
    axes.plot(*points[-1], "*", color="tab:red", markersize=14, label="end")
    axes.set(xlabel=f"x{layout.name(0)}", ylabel=f"x{layout.name(1)}")
    axes.legend()
    return figure
