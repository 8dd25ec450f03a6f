"""Short cuts to a step within a bound on its size, where the oracle runs in every round.

Elsewhere a level is raised until its projection is near enough. In lockstep each raising would cost a round.
"""

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Context, Proposal
from jaxndo._src.methods.bundle.aggregate import Master
from jaxndo._src.methods.level.level_model import LevelModel, LevelProjection
from jaxndo._src.utils.numerics import select

NEAR_LIMIT, WITHIN_LIMIT = 0.3, 0.8
"""A step size above the first part of the longest is followed by one of the second part."""
SHORTEST_PART = 0.1
"""In tolerances: the least descent for which a part of a step is tried."""


def project_within(
    context: Context, levels: LevelModel, depth: Array, *, longest: Array, desired: Array, short_cut: Array
) -> tuple[LevelModel, LevelProjection]:
    """`LevelModel.project`. Near the limit, a `short_cut` is a proximal step to where the raisings would end.

    `desired` is the descent that the method wants, and `depth` what the gap leaves of it.
    """
    if not context.lockstep:
        return levels.project(context, depth)
    rough = short_cut & jnp.isfinite(levels.model.value)
    near_limit = rough & (levels.step >= NEAR_LIMIT * longest) & (levels.descent <= desired)
    near_limit &= depth > 2 * context.tolerance
    # A much shorter step would empty the face, and many pivots would be needed to fill it again.
    step = jnp.where(rough, NEAR_LIMIT * jnp.minimum(levels.step, longest), levels.idle_step)
    step = jnp.maximum(jnp.where(near_limit, WITHIN_LIMIT * longest, step), levels.idle_step)
    asked = jnp.where(near_limit, depth / 2, depth)
    levels, projection = levels.project(context, asked, step=step, rough=rough)
    reached = jnp.clip(projection.master.descent, projection.depth, depth)
    depth = jnp.where(near_limit & projection.found, reached, projection.depth)
    return levels, projection.replace(depth=depth)


def try_part(
    context: Context, levels: LevelModel, master: Master, proposal: Proposal, *, longest: Array, wanted: Array
) -> tuple[LevelModel, Proposal]:
    """If `wanted`, ask for a call on the way to a point that is too far away, at the step size `longest`.

    By convexity, a null step there cuts off the far point too. It is no test of convergence.
    """
    if not context.lockstep:
        return levels, proposal
    center, part = levels.model.bundle.center, jnp.minimum(longest / master.step, 1)
    # A part that predicts nothing would only shorten the next one.
    wanted &= part * master.descent > 2 * context.noise + SHORTEST_PART * context.tolerance
    point = context.domain.tidy(center + part * (master.point - center))
    tried = levels.replace(
        stopping=levels.stopping.replace(passed=jnp.zeros_like(levels.stopping.passed)),
        trial=point,
        step=part * master.step,
        descent=part * master.descent,
        repeated=jnp.zeros_like(levels.repeated),
    )
    return select(wanted, (tried, proposal.replace(point=point, ready=wanted)), (levels, proposal))
