"""Plants for model-predictive control, written once for JAX, NumPy and CasADi.

A plan holds a state and a control for each stage, and then the last state.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp

DT, GRAVITY, FREE = 0.05, 9.81, np.inf
LAST_WEIGHT = 10


def cart_pole(lib, state, control):
    """Position, tilt and their rates, of a 0.5 m pole of a tenth of the cart's mass."""
    sin, cos, spin = lib.sin(state[1]), lib.cos(state[1]), state[3]
    push = (control[0] + sin * (spin**2 / 2 - GRAVITY * cos) / 10) / (1 + sin**2 / 10)
    return [state[2], spin, push, 2 * (GRAVITY * sin - push * cos)]


def quadrotor(lib, state, control):
    """Position, Euler angles, velocity and body rates, of a unit mass with four rotors."""
    (sr, sp, sy), (cr, cp, cy) = (
        [wave(state[k]) for k in (3, 4, 5)] for wave in (lib.sin, lib.cos)
    )
    p, q, r, (front, left, back, right) = (
        state[9],
        state[10],
        state[11],
        (control[k] for k in range(4)),
    )
    lift, heading = front + left + back + right, (q * sr + r * cr) / cp
    velocity = [state[6], state[7], state[8]]
    turning = [p + heading * sp, q * cr - r * sr, heading]
    forces = [
        lift * (cr * sp * cy + sr * sy),
        lift * (cr * sp * sy - sr * cy),
        lift * cr * cp - GRAVITY,
    ]
    torques = [
        20 * (left - right) - q * r,
        20 * (back - front) + p * r,
        front - left + back - right,
    ]
    return [*velocity, *turning, *forces, *torques]


@dataclasses.dataclass(frozen=True, eq=False)
class Plant:
    """Bring the state to 0 at a quadratic cost, within limits on the states and the controls."""

    rates: Callable
    horizon: int
    weights: np.ndarray
    effort: float
    rest: np.ndarray  # the controls that hold it still
    controls: tuple  # their least and greatest value
    limits: np.ndarray  # on the size of each state
    start: np.ndarray

    def advance(self, state, control, lib=jnp):
        """One step of Runge and Kutta."""
        stack = getattr(lib, "vcat", None) or lib.stack
        slope = total = stack(self.rates(lib, state, control))
        for reach, weight in ((DT / 2, 2), (DT / 2, 2), (DT, 1)):
            slope = stack(self.rates(lib, state + reach * slope, control))
            total = total + weight * slope
        return state + DT / 6 * total

    def held(self, state, control=None):
        """The plan that keeps to one state and one control."""
        stage = np.append(state, self.rest if control is None else 0 * self.rest + control)
        return np.append(np.tile(stage, self.horizon), state)

    @property
    def bounds(self):
        return self.held(-self.limits, self.controls[0]), self.held(self.limits, self.controls[1])

    def first_control(self, plan):
        return plan[self.start.size : self.start.size + self.rest.size]

    def shifted(self, plan, lib=np):
        """The plan a stage later, with its last stage repeated."""
        width = self.start.size + self.rest.size
        return lib.concatenate([plan[width:], plan[-width:]])

    def model(self, plan, now):
        """The problem as `jaxsqp.solve` takes it, by multiple shooting."""
        n, weights = self.start.size, self.weights.astype(plan.dtype)
        states, controls = jnp.split(plan[:-n].reshape(self.horizon, -1), [n], axis=1)
        cost = jnp.sum(weights * states**2) + LAST_WEIGHT * weights @ plan[-n:] ** 2
        cost += self.effort * jnp.sum((controls - self.rest.astype(plan.dtype)) ** 2)
        gaps = jnp.vstack([states[1:], plan[-n:]]) - jax.vmap(self.advance)(states, controls)
        return jaxsqp.Outputs(cost, eq=[states[0] - now, gaps])

    def keywords(self, state, **settings):
        return {"bounds": self.bounds, "args": (state,), "options": jaxsqp.Options(**settings)}


BALANCE = Plant(
    cart_pole,
    horizon=40,
    weights=np.array([1, 10, 0.1, 0.1]),
    effort=0.01,
    rest=np.zeros(1),
    controls=(-15, 15),
    limits=np.array([2, FREE, FREE, FREE]),
    start=np.array([0.5, 0.5, 0, 0]),
)
PLANTS = {
    "balance": BALANCE,
    "swing": dataclasses.replace(BALANCE, start=np.array([0, 3.0, 0, 0])),
    "quadrotor": Plant(
        quadrotor,
        horizon=30,
        weights=np.repeat([10, 1, 1, 0.1], 3),
        effort=0.1,
        rest=np.full(4, GRAVITY / 4),
        controls=(0, 5),
        limits=np.array([FREE] * 3 + [0.6, 0.6] + [FREE] * 7),
        start=np.pad([2, -1.5, 1], (0, 9)),
    ),
}
