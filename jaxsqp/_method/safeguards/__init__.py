"""What the paper lacks, and the presets that put it in or leave it out."""

import jax.numpy as jnp

from jaxsqp._method.method import Safeguards, Scaling
from jaxsqp._method.safeguards import funnel, published, scaling, stall, steering, trust_region

SCALED = Scaling(scaling.reweigh, scaling.first_values, tightens=True)
UNSCALED = Scaling(lambda _, merit, *__: merit, published.first_values, tightens=False)

GUARDED = Safeguards(
    step_limit=trust_region.step_limit,
    margin=steering.margin,
    steer=steering.steer,
    excuses=funnel.excuses,
    miss=steering.curvature_miss,
    shorten=trust_region.interpolate,
    relax=steering.relax,
    review=stall.review,
    remedy=stall.remedy,
)
UNGUARDED = Safeguards(
    step_limit=lambda scales: jnp.full_like(scales.variables, jnp.inf),
    margin=lambda *_: 0,
    steer=lambda merit, *_: (merit, jnp.asarray(False)),
    excuses=lambda *_: False,
    miss=lambda _point, _p, c: c,
    shorten=lambda alpha, *_: alpha / 2,
    relax=lambda merit, *_: merit,
    review=published.review,
    remedy=published.give_up,
)
