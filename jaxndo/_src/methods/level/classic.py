"""The level method of Lemaréchal, Nemirovskii and Nesterov."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Answer, Context, Proposal
from jaxndo._src.methods.bundle.cuts import check_max_cuts
from jaxndo._src.methods.level.level_model import PROBE, LevelMethod, LevelModel, step_kind
from jaxndo._src.utils.parts import require_fractions
from jaxndo._src.utils.pytree import Pytree, static
from jaxndo._src.utils.types import Scalar

EFFORT = 8
"""The model's minimum and the projection have few cuts in common, so a round in lockstep gets many pivots."""
FIRST_DESCENT = 0.5
"""Until there is a bound, the first step aims to remove this part of the value."""
GAP_PROGRESS, DESCENT_FRACTION = 0.9, 0.1
"""The factor on the gap that counts as progress; else, the part of the descent that moves the center."""
OVERSHOOT, SHRINKAGE = -100, 0.25
"""The actual over the predicted descent below which a step was far too long, and the factor on the next."""
MAX_RISE = 30
"""A point whose value is more gaps than this above the best is too poor to project."""


class CenterRule(Pytree):
    """Decides whether the newest point is the next one to project.

    With bounded memory, projections of the newest point could circle an empty level set for ever. So the
    center stays put once the gap has stood still for as many calls as there are cuts.

    Attributes:
        gap: The gap when it last shrank by a tenth.
        calls: The calls since then.
    """

    gap: Array
    calls: Array

    @classmethod
    def empty(cls, context: Context) -> Self:
        """Before the first answer."""
        return cls(gap=jnp.full_like(context.tolerance, jnp.inf), calls=jnp.zeros((), jnp.int32))

    def follow(self, context: Context, levels: LevelModel, answer: Answer) -> tuple[Self, Array]:
        """Count a call, and say whether to move to its point."""
        gap, rise = levels.gap(context), answer.value - context.best_value
        shrunk = ~(gap > GAP_PROGRESS * self.gap)
        rule = self.replace(gap=jnp.where(shrunk, gap, self.gap), calls=jnp.where(shrunk, 0, self.calls + 1))
        free = (rule.calls < levels.model.bundle.capacity) & (rise <= MAX_RISE * gap)
        # A center that is left high up would round away what the cuts say near the best point.
        too_high = levels.model.value - context.best_value > MAX_RISE * gap
        comes_down = too_high & (answer.value < levels.model.value)
        descends = (rise <= 0) & (levels.success(answer) > DESCENT_FRACTION)
        return rule, free | comes_down | descends


class LevelState(Pytree):
    """The method between two calls.

    Attributes:
        levels: The model and its bounds.
        center_rule: Whether the center follows the points.
        deepest: A limit on the level's depth. It matters until there is a bound, and after a step too far.
        probing: Whether the model's minimum is being sought.
    """

    levels: LevelModel
    center_rule: CenterRule
    deepest: Array
    probing: Array


class Level(LevelMethod):
    """The level method of Lemaréchal, Nemirovskii and Nesterov. It needs a bounded domain or a bound.

    Each step finds the model's minimum, puts a level between it and the best value, and projects the last
    point onto the set where the model is at most that level.

    Args:
        max_cuts: How many cuts to keep; by default about twice as many as `ProximalBundle`.
        gap_fraction: The level lies this part of the gap below the best value.

    Example:
        `minimize(fun, x0, method=Level(), domain=Box(-1, 1))`
    """

    max_cuts: int | None = static(default=None)
    gap_fraction: Scalar = 0.5

    def __post_init__(self) -> None:
        check_max_cuts(self.max_cuts)
        require_fractions(self, "gap_fraction")

    def init(self, context: Context, template: Answer) -> LevelState:
        if not (context.has_bound or context.domain.may_be_bounded):
            raise ValueError(
                "Level needs a bounded domain, or lower_bound (upper_bound, to maximize); "
                "DescentLevel and ProximalBundle need neither"
            )
        levels = LevelModel.empty(context, template, self.max_cuts, room=2, effort=EFFORT)
        return LevelState(
            levels=levels,
            center_rule=CenterRule.empty(context),
            deepest=levels.descent,
            probing=jnp.zeros((), bool),
        )

    def update(self, context: Context, state: LevelState, answer: Answer) -> tuple[LevelState, Array]:
        first = state.levels.model.is_first(answer)
        center_rule, move = state.center_rule.follow(context, state.levels, answer)
        levels = state.levels.learn(context, answer, move, FIRST_DESCENT)
        # On a vast domain the gap says nothing about the function's scale.
        overshot = state.levels.success(answer) < OVERSHOOT
        deepest = jnp.where(overshot, SHRINKAGE * levels.descent, 2 * state.deepest)
        deepest = jnp.where(answer.retreat < 1, answer.retreat * levels.descent, deepest)
        bounded = jnp.isfinite(levels.gap(context))
        deepest = jnp.where(first, jnp.where(bounded, jnp.inf, levels.descent), deepest)
        state = LevelState(levels=levels, center_rule=center_rule, deepest=deepest, probing=bounded)
        return state, step_kind(first | move)

    def propose(self, context: Context, state: LevelState) -> tuple[LevelState, Proposal]:
        gap, probing = state.levels.gap(context), state.probing
        depth = jnp.where(probing, PROBE * gap, jnp.fmin(self.gap_fraction * gap, state.deepest))
        levels, projection = state.levels.project(context, depth)
        levels, proposal = levels.conclude(context, projection, projection.found & ~probing)
        return state.replace(levels=levels, probing=probing & ~projection.found), proposal
