"""Complete JAX's replies to the core with the functions that run on the host.

They run in the caller's own thread, so they may call JAX, and their exceptions are just raised.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxsqp._arrays import tiny
from jaxsqp._linalg.matrices import Dense
from jaxsqp._method.requests import AskDerivatives, AskValues, Values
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

    def _slopes(self, x: np.ndarray, scale: Any) -> np.ndarray:
        functions = dict.fromkeys(block.function for block in self.blocks)
        scale = np.asarray(scale)[: x.size]
        whole = {function: function.jacobian(x, scale, self.stencil) for function in functions}
        slopes = np.vstack(
            [block.sign * whole[block.function][block.kept] for block in self.blocks]
        )
        return np.where(
            (self.stencil.lower == self.stencil.upper) & ~np.isfinite(slopes), 0, slopes
        )

    def __call__(self, request: Any, reply: Any) -> Any:
        if not (self.blocks and request.wanted):
            return reply
        x = np.array(request.x)[: self.stencil.lower.size]
        if isinstance(request, AskValues):
            found = np.concatenate([block.rows(block.function.values(x)) for block in self.blocks])
            values = np.append(*reply)
            values[self.places] = np.where(self.is_ineq, np.maximum(found, -1 / tiny(found)), found)
            return Values(values[0], values[1:])
        slopes = self._slopes(x, request.scale)
        if not isinstance(request, AskDerivatives):
            return np.asarray(reply) + np.asarray(request.weights)[self.places] @ slopes
        if is_dense := isinstance(jacobian := reply.jacobian, Dense):
            stacked, places = np.vstack([reply.gradient, jacobian.array]), self.places
        else:
            stacked = np.vstack([reply.gradient, jacobian.dense])
            places = np.searchsorted(np.append(0, 1 + jacobian.pattern.dense_rows), self.places)
        stacked[places, : x.size] = slopes
        jacobian = (
            Dense(stacked[1:]) if is_dense else dataclasses.replace(jacobian, dense=stacked[1:])
        )
        return reply._replace(gradient=stacked[0], jacobian=jacobian)
