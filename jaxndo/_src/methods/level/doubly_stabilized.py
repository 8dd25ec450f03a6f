"""The doubly stabilized bundle method."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Answer, Context, Proposal
from jaxndo._src.methods.bundle.cuts import check_max_cuts
from jaxndo._src.methods.level.level_model import PROBE, LevelMethod, LevelModel, is_noisy, step_kind, switch
from jaxndo._src.utils.numerics import divide, select
from jaxndo._src.utils.parts import require_fractions, require_positive, require_switches
from jaxndo._src.utils.pytree import Pytree, static
from jaxndo._src.utils.types import Scalar, Switch

GOOD_RATIO = 1 / 3
"""The actual over the predicted descent from which a step is good."""


class DoublyStabilizedState(Pytree):
    """The method between two calls.

    Attributes:
        levels: The model and its bounds.
        step: The proximal step size, `tau`.
        depth: The descent that the level asks for, `v_l`.
        noisy: Whether the oracle's errors dominated the last aggregate cut.
        streak: Good descent steps in a row.
        probing: Whether the model's minimum is being sought.
    """

    levels: LevelModel
    step: Array
    depth: Array
    noisy: Array
    streak: Array
    probing: Array


class DoublyStabilizedBundle(LevelMethod):
    """The doubly stabilized bundle method of de Oliveira and Solodov. It needs no bound.

    It takes a proximal step, unless that fails to reach a level: then it projects onto the level set, and the
    level's multiplier tells it how much longer the next proximal step should be. An empty level set raises
    the bound. The level also keeps an inexact oracle's noise from stopping it.

    Args:
        max_cuts: How many cuts to keep, at least 2. When all have weight, the lightest are combined.
        model_minimum: Whether to bound the model's minimum at every step, as the paper's experiments do.
        adaptive: Whether the level may sink again after descent steps. If not, the paper's rules apply.
        proximal: False leaves only the level. With `model_minimum` and the paper's rules, that is its LBM.
        descent_fraction: The part of the predicted descent that moves the center, `m_f`.
        level_fraction: The level lies at least this part of the gap above the bound, and a failed level step
            multiplies its depth by this; `m_l`.
        most_multiplier: A null step counts as such a failure if the multiplier exceeds this, `mu_max`.
        opening: The first step aims at this part of the value, or of twice the gap if that is less.

    Example:
        `minimize(fun, x0, method=DoublyStabilizedBundle(), domain=Simplex())`
    """

    max_cuts: int | None = static(default=None)
    model_minimum: Switch = False
    adaptive: Switch = True
    proximal: Switch = True
    descent_fraction: Scalar = 0.05
    level_fraction: Scalar = 0.5
    most_multiplier: Scalar = 5.0
    opening: Scalar = 1.5

    takes_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_max_cuts(self.max_cuts)
        require_switches(self, "model_minimum", "adaptive", "proximal")
        require_fractions(self, "descent_fraction", "level_fraction")
        require_positive(self, "most_multiplier", "opening")

    def init(self, context: Context, template: Answer) -> DoublyStabilizedState:
        levels = LevelModel.empty(context, template, self.max_cuts)
        return DoublyStabilizedState(
            levels=levels,
            step=levels.step,
            depth=levels.descent,
            noisy=jnp.zeros((), bool),
            streak=jnp.zeros((), jnp.int32),
            probing=jnp.zeros((), bool),
        )

    def update(
        self, context: Context, state: DoublyStabilizedState, answer: Answer
    ) -> tuple[DoublyStabilizedState, Array]:
        # A descent step or a null step. Either keeps the new cut.
        before = state.levels
        first, ratio = before.model.is_first(answer), before.success(answer)
        serious = ratio >= self.descent_fraction
        levels = before.learn(context, answer, serious, self.opening)
        streak = jnp.where(ratio >= GOOD_RATIO, state.streak + 1, 0)

        # A null step that the level made much longer raises the level.
        multiplier = before.step / state.step
        too_deep = ~serious & (multiplier > self.most_multiplier) & ~state.noisy
        depth = jnp.where(too_deep, self.level_fraction * state.depth, state.depth)

        # A descent step lengthens the proximal step, and a null step may shorten it.
        tuned = TunedRule().change(state, multiplier, ratio, streak)
        published = PublishedRule().change(state, multiplier)
        rule = select(switch(self.adaptive), tuned, published)
        factor = jnp.where(serious, rule.growth, jnp.where(state.noisy, 1, rule.shrinkage))
        step = state.step * jnp.where(switch(self.proximal), factor, 1) * (levels.step / before.step)
        depth = jnp.where(serious, rule.depth, depth)

        state = state.replace(
            levels=levels,
            step=jnp.where(first, levels.step, step * answer.retreat),
            depth=jnp.where(first, levels.descent, depth * answer.retreat),
            streak=streak,
            probing=jnp.isfinite(levels.gap(context)) & switch(self.model_minimum),
        )
        return state, step_kind(first | serious)

    def propose(
        self, context: Context, state: DoublyStabilizedState
    ) -> tuple[DoublyStabilizedState, Proposal]:
        gap, probing = state.levels.gap(context), state.probing
        depth = jnp.fmin(state.depth, (1 - self.level_fraction) * gap)
        step = jnp.where(switch(self.proximal), state.step, state.levels.idle_step)
        levels, projection = state.levels.project(
            context, jnp.where(probing, PROBE * gap, depth), rough=~probing, step=step
        )
        levels, proposal = levels.conclude(context, projection, projection.found & ~probing)
        state = state.replace(
            levels=levels,
            depth=jnp.where(probing, depth, projection.depth),
            noisy=is_noisy(projection.master),
            probing=probing & ~projection.found,
        )
        return state, proposal


class Change(Pytree):
    """What a rule does after a call.

    Attributes:
        growth: The factor on the step size after a descent step.
        depth: The level's depth after a descent step.
        shrinkage: The factor on the step size after a null step.
    """

    growth: Array
    depth: Array
    shrinkage: Array


class PublishedRule(Pytree):
    """The step size follows the level's multiplier, and shrinks as far as it outran the level.

    Attributes:
        min_shrinkage: The smallest factor after a null step.
    """

    min_shrinkage: Scalar = 0.1

    def change(self, state: DoublyStabilizedState, multiplier: Array) -> Change:
        """What follows a call at which the level had this multiplier."""
        outrun = divide(state.depth, state.levels.descent, 1.0)
        return Change(growth=multiplier, depth=state.depth, shrinkage=jnp.clip(outrun, self.min_shrinkage, 1))


class TunedRule(Pytree):
    """The level follows the last predicted descent, and only an overshoot shortens the step.

    Attributes:
        max_growth: The multiplier is vast when a level set nearly vanishes, and then says little.
        usual_depth: In predicted descents. It is shallow, so that most steps are proximal ones.
        long_streak: After more good steps in a row than this, the level is taken to be too high.
        streak_depth: The depth after such a streak.
        overshoot: The actual over the predicted descent below which a step was far too long.
        shrinkage: The factor on the step size after that.
    """

    max_growth: Scalar = 10
    usual_depth: Scalar = 0.3
    long_streak: int = 2
    streak_depth: Scalar = 4
    overshoot: Scalar = -8
    shrinkage: Scalar = 0.3

    def change(self, state: DoublyStabilizedState, multiplier: Array, ratio: Array, streak: Array) -> Change:
        """What follows a call at which the level had this multiplier."""
        descent, too_high = state.levels.descent, streak > self.long_streak
        return Change(
            growth=jnp.minimum(multiplier, self.max_growth),
            depth=jnp.where(too_high, self.streak_depth * descent, self.usual_depth * descent),
            shrinkage=jnp.where(ratio < self.overshoot, jnp.full_like(ratio, self.shrinkage), 1),
        )
