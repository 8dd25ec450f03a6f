"""The level set method, with Unger's long steps."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Answer, Context, Proposal, StepKind
from jaxndo._src.methods.bundle.cuts import check_max_cuts
from jaxndo._src.methods.level.classic import EFFORT, FIRST_DESCENT, CenterRule
from jaxndo._src.methods.level.level_model import PROBE, LevelMethod, LevelModel, step_kind
from jaxndo._src.methods.level.projection import cut_lengths
from jaxndo._src.methods.level.ray import Ray
from jaxndo._src.utils.numerics import divide, dot, norm, select
from jaxndo._src.utils.parts import require_at_least, require_fractions, require_switches
from jaxndo._src.utils.pytree import Pytree, static
from jaxndo._src.utils.types import Scalar

REGROWTH = 4
"""After a retreat from the edge of the function's domain, each full step lengthens the next this much."""


class LevelSetState(Pytree):
    """The method between two calls.

    Attributes:
        levels: The model and its bounds.
        center_rule: Whether the center follows the points.
        ray: The search in progress; None without long steps.
        radius: A bound on the radius of the largest ball in the localization set, `Delta`.
        caution: The part of the usual margin that the next step takes; less than 1 after a retreat.
        probing: Whether that ball is being sought.
    """

    levels: LevelModel
    center_rule: CenterRule
    ray: Ray | None
    radius: Array
    caution: Array
    probing: Array


class LevelSet(LevelMethod):
    """The level method with normalized cuts, and Unger's long steps. It needs a bounded domain.

    The localization set is where no cut exceeds the best value. Each step finds the largest ball in it, and
    projects the last point onto the points that lie a part of that ball's radius inside. Only the cuts'
    directions matter, so a `Sum` gets a single model.

    Args:
        long_steps: Whether to search along the line through two points with nearly the same subgradient.
            These calls have the kind `StepKind.SEARCH` in the history.
        max_cuts: How many cuts to keep; by default about twice as many as `ProximalBundle`.
        radius_fraction: That part of the radius, `lambda`.
        likeness: Subgradients count as the same if they differ by less than this part of their length.
        search_calls: The most calls of one search.

    Example:
        `minimize(fun, x0, method=LevelSet(long_steps=True), domain=Box(-1, 1))`
    """

    long_steps: bool = static(default=True)
    max_cuts: int | None = static(default=None)
    radius_fraction: Scalar = 0.5
    likeness: Scalar = 0.01
    search_calls: Scalar = 4

    splits_sums: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_max_cuts(self.max_cuts)
        require_fractions(self, "radius_fraction", "likeness")
        require_switches(self, "long_steps")
        require_at_least(self, 0, "search_calls")

    def init(self, context: Context, template: Answer) -> LevelSetState:
        if not context.domain.may_be_bounded:
            raise ValueError("LevelSet needs a bounded domain; DescentLevel and ProximalBundle do not")
        levels = LevelModel.empty(context, template, self.max_cuts, room=2, effort=EFFORT)
        return LevelSetState(
            levels=levels,
            center_rule=CenterRule.empty(context),
            ray=Ray.empty(context) if self.long_steps else None,
            radius=jnp.zeros_like(context.tolerance),
            caution=jnp.ones_like(context.tolerance),
            probing=jnp.zeros((), bool),
        )

    def update(self, context: Context, state: LevelSetState, answer: Answer) -> tuple[LevelSetState, Array]:
        before, ray = state.levels, state.ray
        first, searching = before.model.is_first(answer), jnp.zeros((), bool) if ray is None else ray.active
        center_rule, move = state.center_rule.follow(context, before, answer)
        move = jnp.where(searching, answer.value <= context.best_value, move)
        levels = before.learn(context, answer, move, FIRST_DESCENT)
        bundle, gap = levels.model.bundle, levels.gap(context)
        if ray is not None:
            begun = ray.begin(context, before.model.bundle, answer, gap, self.likeness, self.search_calls)
            ray = select(searching, ray.advance(context, answer), begun).with_trial(
                context, bundle.support(context)
            )

        # The ball only shrinks, unless the metric changes; and while there is no bound, it is not known.
        radius = state.radius * levels.model.stretch_since(before.model)
        opening = divide(
            jnp.where(jnp.isfinite(gap), gap, levels.descent), norm(answer.subgradient * bundle.scale)
        )
        radius = jnp.where(
            first, opening, jnp.where(jnp.isfinite(gap) & (center_rule.calls > 0), 1, 2) * radius
        )
        regrown = jnp.minimum(REGROWTH * state.caution, 1)
        caution = jnp.where(answer.retreat < 1, answer.retreat * state.caution, regrown)
        state = LevelSetState(
            levels=levels,
            center_rule=center_rule,
            ray=ray,
            radius=radius,
            caution=caution,
            probing=jnp.isfinite(levels.model.value),
        )
        return state, jnp.where(searching, int(StepKind.SEARCH), step_kind(first | move))

    def propose(self, context: Context, state: LevelSetState) -> tuple[LevelSetState, Proposal]:
        probing = state.probing
        margin = state.radius * jnp.where(probing, PROBE, self.radius_fraction * state.caution)
        levels, projection = state.levels.project(context, jnp.zeros_like(margin), radius=margin)

        # Weights that prove a set empty also bound the radius.
        master, bundle = projection.master, levels.model.bundle
        room = master.error + (context.best_value - bundle.center_value) - projection.depth
        room = jnp.fmin(
            jnp.where(master.empty, room, jnp.inf), context.best_value - projection.lower - projection.depth
        )
        shown = jnp.maximum(divide(room, dot(master.weights, cut_lengths(bundle))), 0)
        radius = jnp.where(projection.empty, jnp.minimum(shown, margin), state.radius)
        projection = projection.replace(last=margin <= 0)
        levels, proposal = levels.conclude(context, projection, projection.found & ~probing)
        if state.ray is not None:
            point = jnp.where(state.ray.active, state.ray.trial, proposal.point)
            proposal = proposal.replace(point=point, ready=proposal.ready | state.ray.active)
        return state.replace(levels=levels, radius=radius, probing=probing & ~projection.found), proposal
