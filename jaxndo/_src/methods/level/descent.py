"""The descent level method."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Answer, Context, Proposal
from jaxndo._src.methods.bundle.cuts import check_max_cuts
from jaxndo._src.methods.level.level_model import PROBE, LevelMethod, LevelModel, is_noisy, step_kind, switch
from jaxndo._src.methods.level.step_bound import project_within, try_part
from jaxndo._src.utils.numerics import dot, select
from jaxndo._src.utils.parts import require_fractions, require_positive, require_switches
from jaxndo._src.utils.pytree import Pytree, static
from jaxndo._src.utils.types import Scalar, Switch

NEARLY_EMPTY = 0.002
"""A level set counts as nearly empty if the step explains less than this part of the descent."""
LONG_STREAK = 2
"""After more descent steps in a row than this, the steps are taken to be too short."""
RELAXATION = 10
"""The paper's factor on a bound on the step size that has proved too short."""


class DescentState(Pytree):
    """The method between two calls.

    Attributes:
        levels: The model and its bounds.
        depth: The desired descent, `delta`.
        longest: The bound on the step size, `t_max`.
        streak: Descent steps in a row; only good ones count if the method is adaptive.
        probing: Whether the model's minimum is being sought.
    """

    levels: LevelModel
    depth: Array
    longest: Array
    streak: Array
    probing: Array


class DescentLevel(LevelMethod):
    """The descent level method of Brännlund, Kiwiel and Lindberg. It needs no bound and no bounded domain.

    Each trial point is the center's projection onto the set where the model is at most a level. An empty set
    raises the bound, and a projection that is too far away raises the level.

    Args:
        max_cuts: How many cuts to keep, at least 2. When all have weight, the lightest are combined.
        model_minimum: Whether to bound the model's minimum at every step, as in the paper's DPLM(LP).
        adaptive: Whether the level and the longest step follow the outcome of the calls. If not, the paper's
            rules apply; its parameters are `gap_fraction=0.8` and `shrinkage=0.1`.
        descent_fraction: The part of the desired descent that moves the center, `kappa_d`.
        gap_fraction: The level lies at most this part of the gap below the best value, `kappa_l`.
        shrinkage: The factor on the desired descent when the step is too long, `kappa_delta`.
        opening: The first step aims at this part of the value, or of twice the gap if that is less.

    Example:
        `minimize(fun, x0, method=DescentLevel(), lower_bound=0)`
    """

    max_cuts: int | None = static(default=None)
    model_minimum: Switch = False
    adaptive: Switch = True
    descent_fraction: Scalar = 0.05
    gap_fraction: Scalar = 0.8
    shrinkage: Scalar = 0.85
    opening: Scalar = 0.55

    takes_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_max_cuts(self.max_cuts)
        require_switches(self, "model_minimum", "adaptive")
        require_positive(self, "opening")
        require_fractions(self, "descent_fraction", "gap_fraction", "shrinkage")

    def init(self, context: Context, template: Answer) -> DescentState:
        levels = LevelModel.empty(context, template, self.max_cuts)
        return DescentState(
            levels=levels,
            depth=levels.descent,
            longest=levels.step,
            streak=jnp.zeros((), jnp.int32),
            probing=jnp.zeros((), bool),
        )

    def update(self, context: Context, state: DescentState, answer: Answer) -> tuple[DescentState, Array]:
        # A descent step or a null step. Either keeps the new cut.
        before = state.levels
        first, ratio = before.model.is_first(answer), before.success(answer)
        serious = ratio >= self.descent_fraction
        levels = before.learn(context, answer, serious, self.opening)

        # The next level, and the next bound on the step size.
        state = state.replace(
            levels=levels,
            depth=jnp.where(first, levels.descent, state.depth * answer.retreat),
            longest=state.longest * (levels.step / before.step) * answer.retreat,
            probing=jnp.isfinite(levels.gap(context)) & switch(self.model_minimum),
        )
        descended = serious & ~first
        tuned = TunedRule().update(state, first, descended, ratio)
        published = PublishedRule().update(state, first, descended)
        return select(switch(self.adaptive), tuned, published), step_kind(first | serious)

    def propose(self, context: Context, state: DescentState) -> tuple[DescentState, Proposal]:
        adaptive, probing, longest = switch(self.adaptive), state.probing, state.longest

        # Step 1: the level.
        gap = state.levels.gap(context)
        depth = jnp.fmin(state.depth, self.gap_fraction * gap)
        asked = jnp.where(probing, PROBE * gap, depth)

        # Step 2: project the center onto the level set. An empty one raises the bound.
        short_cut = adaptive & ~probing
        levels, projection = project_within(
            context, state.levels, asked, longest=longest, desired=state.depth, short_cut=short_cut
        )

        # Step 3: a projection that is too far away raises the level.
        master = projection.master
        reached = projection.found & ~probing
        may_rise = reached & jnp.isfinite(levels.model.value) & ~projection.last & ~is_noisy(master)
        too_long = may_rise & (master.step > longest)
        nearly_empty = may_rise & (master.step * dot(master.row, master.row) < NEARLY_EMPTY * master.error)
        # The paper's remedy for a bound so short that the method crawls.
        relax = too_long & (state.streak > LONG_STREAK) & ~adaptive
        rise = (too_long & ~relax) | nearly_empty
        next_depth = jnp.where(rise, self.shrinkage * projection.depth, projection.depth)

        # Step 4: stop, or call the oracle.
        levels, proposal = levels.conclude(context, projection, reached & ~rise)
        out_of_reach = projection.empty & ~master.empty & ~projection.last & ~probing
        too_far = (rise | out_of_reach) & adaptive
        levels, proposal = try_part(context, levels, master, proposal, longest=longest, wanted=too_far)
        state = state.replace(
            levels=levels,
            depth=jnp.where(probing, depth, next_depth),
            longest=jnp.where(relax, RELAXATION * longest, longest),
            probing=probing & ~projection.found,
        )
        return state, proposal


class PublishedRule(Pytree):
    """The level never sinks.

    Attributes:
        first_bound: The bound on the step size, in first steps.
    """

    first_bound: Scalar = 100

    def update(self, state: DescentState, first: Array, descended: Array) -> DescentState:
        """The level and the bound on the step size after a call."""
        return state.replace(
            longest=jnp.where(first, self.first_bound * state.levels.step, state.longest),
            streak=jnp.where(descended, state.streak + 1, 0),
        )


class TunedRule(Pytree):
    """The level sinks after a descent, and fast after several good ones. An overshoot halves both limits.

    Attributes:
        first_bound: The bound on the step size, in first steps. It is short, since it can grow.
        good_ratio: The actual over the predicted descent from which a step is good.
        overshoot: The ratio below which it was far too long.
        bound_growth: After a streak of good steps, the bound is at least this many steps.
        depth_growth: The factor on the desired descent after such a streak.
    """

    first_bound: Scalar = 3
    good_ratio: Scalar = 0.45
    overshoot: Scalar = -8
    bound_growth: Scalar = 5
    depth_growth: Scalar = 10

    def update(self, state: DescentState, first: Array, descended: Array, ratio: Array) -> DescentState:
        """The level and the bound on the step size after a call."""
        step = state.levels.step
        streak = jnp.where(descended & (ratio >= self.good_ratio), state.streak + 1, 0)
        too_short = streak > LONG_STREAK
        overshot = ~first & (ratio < self.overshoot)
        longest = jnp.where(too_short, jnp.maximum(state.longest, self.bound_growth * step), state.longest)
        longest = jnp.where(overshot, jnp.minimum(longest, step) / 2, longest)
        deeper = jnp.where(too_short, self.depth_growth * state.depth, 2 * state.depth)
        depth = jnp.where(descended, deeper, state.depth)
        return state.replace(
            depth=jnp.where(overshot, depth / 2, depth),
            longest=jnp.where(first, self.first_bound * step, longest),
            streak=streak,
        )
