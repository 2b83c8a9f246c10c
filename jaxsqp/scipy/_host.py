"""Complete JAX's replies to the core with the functions that run on the host.

They run in the caller's own thread, so they may call JAX, and their exceptions are just raised.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxsqp._arrays import tiny
from jaxsqp._linalg.matrices import Dense
from jaxsqp._method.requests import Need, Request
from jaxsqp._problem.derivatives import by_differences
from jaxsqp.scipy._constraints import Block
from jaxsqp.scipy._differences import Stencil
from jaxsqp.scipy._functions import OnHost


class HostPart:
    """The entries of (f, c) that JAX leaves at zero."""

    def __init__(self, blocks: list[Block], stencil: Stencil) -> None:
        """`blocks` make up all of f and c, in order."""
        self.blocks = [block for block in blocks if isinstance(block.function, OnHost)]
        sizes, self.stencil = [block.kept.size for block in blocks], stencil
        on_host = np.repeat([isinstance(block.function, OnHost) for block in blocks], sizes)
        self.places = np.flatnonzero(on_host)
        self.is_ineq = np.repeat([block.part == "ineq" for block in blocks], sizes)[on_host]

    def _slopes(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        functions = dict.fromkeys(block.function for block in self.blocks)
        whole = {function: function.jacobian(x, scale, self.stencil) for function in functions}
        found = np.vstack([block.sign * whole[block.function][block.kept] for block in self.blocks])
        return np.where((self.stencil.lower == self.stencil.upper) & ~np.isfinite(found), 0, found)

    def __call__(self, request: Request, reply: Any) -> Any:
        if not (self.blocks and request.wanted):
            return reply
        x = np.array(request.x)[: self.stencil.lower.size]
        if request.need is Need.VALUES:
            found = np.concatenate([block.rows(block.function.values(x)) for block in self.blocks])
            values = np.append(*reply)
            values[self.places] = np.where(self.is_ineq, np.maximum(found, -1 / tiny(found)), found)
            return values[0], values[1:]
        n, scale = x.size, np.asarray(request.scale)[: x.size]

        def pull(x: np.ndarray) -> np.ndarray:
            return np.asarray(request.weights)[self.places] @ self._slopes(x, scale)

        if request.need is Need.GRADIENT:
            return np.asarray(reply) + pull(x)
        if request.need is Need.HESSIAN:
            products, directions = np.array(reply), np.asarray(request.directions)[:n, :n]
            found = by_differences(pull, x, directions, scale, self.stencil[:2])
            products[:n, :n] += np.where(np.isfinite(found), found, 0)
            return products
        (gradient, jacobian, missed), places = reply, self.places
        if not (is_dense := isinstance(jacobian, Dense)):
            places = np.searchsorted(np.append(0, 1 + jacobian.pattern.dense_rows), places)
        stacked: Any = np.vstack([gradient, jacobian.array if is_dense else jacobian.dense])
        stacked[places, :n] = self._slopes(x, scale)
        rows = Dense(stacked[1:]) if is_dense else dataclasses.replace(jacobian, dense=stacked[1:])
        return stacked[0], rows, missed
