"""The working set of a polish, which holds some constraints as equations and ignores the rest."""

import jax.numpy as jnp
from jax import Array

from jaxsqp._arrays import select
from jaxsqp._qp.wide.accuracy import Assessment
from jaxsqp._qp.wide.state import Iterate, Outcome, Sides

MOST_POLISHES = 12


def completed(sides: Sides, held: Array) -> tuple[Array, Array]:
    """A guess with all that must be held, and whether it leaves ζ free.

    ζ would fall for ever if no row held it up.
    """
    elastic = ~held[0, 0] & jnp.any(held[:, sides.qp.size :])
    is_bound = sides.qp.columns < sides.qp.size
    one_side = held & sides.present & ~(held[1] & (sides.qp.signs < 0) & is_bound)
    return jnp.where(sides.equations(elastic), sides.qp.signs > 0, one_side), elastic


def with_signs(sides: Sides, multipliers: Array, elastic: Array) -> Array:
    """The multipliers, with each equation's on the side that it pushes, and ζ ≥ 0 given its own."""
    equations = sides.equations(elastic)
    found = jnp.where(equations, jnp.maximum(sides.qp.signs * multipliers[1], 0), multipliers)
    spare = sides.qp.most_mu - jnp.sum(jnp.maximum(found[:, sides.qp.size :], 0))
    of_zeta = jnp.where(sides.qp.signs < 0, spare, 0)
    return jnp.where(equations & (sides.qp.columns == 0), of_zeta, found)


def review(sides: Sides, at: Iterate, found: Assessment, y: Array | None) -> tuple[Iterate, Array]:
    """Swap every wrong guess, and say whether that has stopped helping.

    BoxOSQP's multipliers `y` come first, until it is content with the working set.
    """
    pushing = with_signs(sides, at.multipliers, at.elastic) > 0
    kept = jnp.where(at.held | sides.equations(at.elastic), pushing, found.violated)
    held, elastic = completed(sides, kept)
    solved = found.solved | (found.met & jnp.all(held == at.held))
    solved &= at.elastic | (found.norm <= sides.qp.most_mu)
    if y is not None:
        asked = completed(sides, with_signs(sides, y, at.elastic) > 0)
        held, elastic = select(jnp.any(asked[0] != at.held), asked, (held, elastic))
    changes = jnp.sum(held != at.held, dtype=at.changes.dtype)
    restart = ~solved & ((changes >= at.changes) | (at.steps >= MOST_POLISHES))
    held, elastic = select(solved, (at.held, at.elastic), (held, elastic))
    following = at._replace(
        held=held,
        elastic=elastic & ~restart,
        changes=changes,
        gap=jnp.where(solved, found.next_gap, at.gap),
        outcome=jnp.where(solved, Outcome.SOLVED, at.outcome),
    )
    return following, restart
