"""A sparse LDLᵀ factorisation as loops over small tiles, for one CPU core. `tiles.py` plans it.

The factorisation and the solve are one native function each, so they compile at once.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxsqp._arrays import Map, entry, with_entry
from jaxsqp._linalg.indexing import replaced, take
from jaxsqp._linalg.pivots import Floors, floored
from jaxsqp._linalg.tiles import SIDE, Tiles
from jaxsqp._unofficial import call_marked

ZERO = np.int32(0)


def _add(array: Array, index: Array, change: Array) -> Array:
    return with_entry(array, index, entry(array, index) + change)


def _transposed_times(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right[:, None], axis=0)


def _eliminate(noise: Array, k: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
    """One pivot of a diagonal tile, which ends as L⁻ᵀ − I. Its floor becomes its inverse."""
    (tile, pivots), index = last, jnp.arange(SIDE, dtype=k.dtype)
    row, floor = entry(tile, k), entry(pivots, k)
    inverse = 1 / floored(entry(row, k), floor, noise)
    column = jnp.where(index < k, entry(tile, k, axis=1), jnp.where(index == k, 1, row))
    spent = (index[:, None] == k) | ((index[:, None] > k) & (index == k))
    tile = jnp.where(spent, 0, tile) - column[:, None] * jnp.where(index > k, row * inverse, 0)
    return tile, with_entry(pivots, k, inverse)


def _factorise(count: int, *given: Array) -> tuple[Array, Array]:
    """The tiles of −Lᵀ, with the diagonal ones inverted, and D⁻¹."""
    entries, floors, noise, places, starts, targets = given
    eliminate = functools.partial(_eliminate, noise)

    def eliminate_row(k: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (tiles, pivots, done), first = last, entry(starts, k)
        diagonal = (entry(tiles, first), entry(pivots, k))
        within, inverses = lax.fori_loop(ZERO, ZERO + SIDE, eliminate, diagonal)

        def eliminate_tile(j: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            tiles, done = last
            reduced = entry(tiles, j) + _transposed_times(within, entry(tiles, j))

            def update(i: Array, tiles: Array) -> Array:
                target = entry(targets, done + i - first - 1)
                return _add(tiles, target, _transposed_times(entry(tiles, i), reduced))

            tiles = with_entry(tiles, j, -inverses[:, None] * reduced)
            return lax.fori_loop(first + 1, j + 1, update, tiles), done + j - first

        row = (with_entry(tiles, first, within), done)
        tiles, done = lax.fori_loop(first + 1, entry(starts, k + 1), eliminate_tile, row)
        return tiles, with_entry(pivots, k, inverses), done

    def assemble(k: Array, storage: Array) -> Array:
        return _add(storage, entry(places, k), entry(entries, k))

    storage = jnp.zeros(count * SIDE**2, entries.dtype)
    tiles = lax.fori_loop(0, entries.size, assemble, storage, unroll=SIDE).reshape(-1, SIDE, SIDE)
    return lax.fori_loop(ZERO, ZERO + len(floors), eliminate_row, (tiles, floors, ZERO))[:2]


def _solve(work: Array, tiles: Array, inverses: Array, rows: Array, columns: Array) -> list[Array]:
    def forward(k: Array, work: Array) -> Array:
        known = entry(work, entry(rows, k))[:, None]
        return _add(work, entry(columns, k), jnp.sum(entry(tiles, k) * known, axis=0))

    def backward(done: Array, work: Array) -> Array:
        k = rows.size - 1 - done
        known = entry(work, entry(columns, k))
        return _add(work, entry(rows, k), jnp.sum(entry(tiles, k) * known, axis=1))

    work = inverses * lax.fori_loop(ZERO, ZERO + rows.size, forward, work)
    return [lax.fori_loop(ZERO, ZERO + rows.size, backward, work)]


def _native(function: Callable[..., Any], *arrays: Any) -> list[Array]:
    return sequential_vmap(functools.partial(call_marked, function))(*arrays)


def factorise(plan: Tiles, places: np.ndarray, entries: Array, floors: Floors) -> tuple[Map, Array]:
    """As `ldl.factorise`."""

    def padded(values: Array, filler: float) -> Array:
        blank = jnp.full(plan.count * SIDE, filler, values.dtype)
        return replaced(blank, plan.slots, values).reshape(-1, SIDE)

    indices = (places, plan.starts, np.append(plan.targets, ZERO))
    kernel = functools.partial(_factorise, plan.rows.size)
    tiles, inverses = _native(kernel, entries, padded(floors.each, 1), floors.noise, *indices)

    def solve(right: Array) -> Array:
        (found,) = _native(_solve, padded(right, 0), tiles, inverses, plan.rows, plan.columns)
        return take(found.ravel(), plan.slots)

    return solve, jnp.sum(~(inverses > 0))
