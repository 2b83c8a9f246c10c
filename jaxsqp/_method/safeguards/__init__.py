"""What the paper lacks, and the presets that put it in or leave it out."""

import jax.numpy as jnp

from jaxsqp._method.method import Safeguards, Scaling
from jaxsqp._method.safeguards import (
    aiming,
    funnel,
    published,
    restoration,
    scaling,
    stall,
    steering,
    tangency,
    trust_region,
)

SCALED = Scaling(scaling.reweigh, scaling.first_values, uses_scales=True)
UNSCALED = Scaling(lambda _, merit, *__: merit, published.first_values, uses_scales=False)

GUARDED = Safeguards(
    step_limit=trust_region.step_limit,
    margin=aiming.margin,
    most_mu=steering.most_mu,
    steer=steering.steer,
    excuses=funnel.excuses,
    miss=aiming.curvature_miss,
    shorten=trust_region.interpolate,
    relax=steering.relax,
    tangency=tangency.watch,
    starved=restoration.is_starved,
    review=stall.review,
    remedy=stall.remedy,
)
UNGUARDED = Safeguards(
    step_limit=lambda scales: jnp.full_like(scales.variables, jnp.inf),
    margin=lambda *_: 0,
    most_mu=lambda merit, _: merit.mu,
    steer=lambda merit, *_: (merit, jnp.asarray(False)),
    excuses=lambda *_: False,
    miss=lambda _point, _p, c: c,
    shorten=published.halve,
    relax=lambda merit, *_: merit,
    tangency=lambda last, *_: (last, jnp.asarray(False)),
    starved=published.is_starved,
    review=published.review,
    remedy=published.give_up,
)


def guarded(hessian: str) -> Safeguards:
    """With a secant model, a tangency passes step 8's test, and `doubts.py` takes it from there."""
    return GUARDED if hessian == "exact" else GUARDED._replace(tangency=UNGUARDED.tangency)
