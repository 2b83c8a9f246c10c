"""Finite differences of second order that never leave the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Values = Callable[[np.ndarray], np.ndarray]

EPS = float(np.finfo(float).eps)
RELATIVE_STEP = EPS ** (1 / 3)
NOISE = 10 * EPS / RELATIVE_STEP  # in a slope, as a share of the value over the variable's scale
LOST_IN_ROUNDING = 1e3 * EPS
CLOSER = 1e-3  # the share of a step at which a smooth function's slope is much the same


class Stencil(NamedTuple):
    """Where differences may be taken, and any steps that the user chose."""

    lower: np.ndarray
    upper: np.ndarray
    absolute: np.ndarray | float | None
    relative: np.ndarray | float | None


def _column(
    values: Values, x: np.ndarray, here: np.ndarray, j: int, step: float, stencil: Stencil
) -> tuple[np.ndarray, bool]:
    """The slope of a parabola through x and two neighbours, and whether it is all rounding."""
    lower, upper = stencil.lower[j], stencil.upper[j]
    below, above = x[j] - lower, upper - x[j]
    one_way = min(step, max(below, above) / 2) * (1 if above >= below else -1)
    centred = [(-step, step)] if min(below, above) >= step else []
    # A function may be NaN on one side, where no bound says so.
    for moves in [*centred, (one_way, 2 * one_way), (-one_way, -2 * one_way)]:
        points = np.tile(x, (2, 1))
        points[:, j] = np.clip(x[j] + np.array(moves), lower, upper)
        near, far = points[:, j] - x[j]
        if near * far * (far - near) == 0:
            return np.full_like(here, 0 if moves[0] != -one_way or not one_way else np.nan), False
        first, second = (values(point) - here for point in points)
        with np.errstate(invalid="ignore"):
            slope = (first * far / near - second * near / far) / (far - near)
        slope = np.where(np.isinf(here), 0, slope)
        if np.isfinite(slope).all():
            break
    lost = np.maximum(np.abs(first), np.abs(second)) <= LOST_IN_ROUNDING * np.abs(here)
    if min(below, above) == 0:
        # A root that ends on a bound has an infinite slope there, and the solver must know.
        with np.errstate(all="ignore"):
            if (bent := ~lost & (second / first > 1) & (second / first < 1.9)).any():
                points[0, j] = x[j] + CLOSER * near
                rise = values(points[0]) - here
                bent &= (rise / first > 3 * CLOSER) & (abs(rise) > LOST_IN_ROUNDING * abs(here))
                slope = np.where(bent, np.copysign(np.inf, slope), slope)
    return slope, bool(lost.all())


def jacobian(
    values: Values, x: np.ndarray, here: np.ndarray, scale: np.ndarray, stencil: Stencil
) -> np.ndarray:
    """The Jacobian at x, where the function is `here`. `scale` is that of each variable."""
    extent = np.maximum(np.abs(x), 1)
    steps = np.maximum(RELATIVE_STEP * scale, 16 * EPS * np.abs(x))
    if stencil.relative is not None:
        steps = stencil.relative * extent
    elif stencil.absolute is not None:
        steps = np.maximum(steps, stencil.absolute)
    columns = []
    for j, (step, longest) in enumerate(zip(steps, RELATIVE_STEP * extent, strict=True)):
        slope, lost = _column(values, x, here, j, step, stencil)
        # The scale may be far too small, and a slope of zero would pass for a solution.
        while lost and (step := 100 * step) <= longest:
            slope, lost = _column(values, x, here, j, step, stencil)
        columns.append(slope)
    return np.stack(columns, axis=1)
