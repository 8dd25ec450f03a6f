"""What all level methods share: the search for a point below a level, the bounds it yields, and the status.

No level lies less than most of the tolerance below the best value. So a solve ends in one of two ways: that
last level set is empty, which is a proof, or it is so far away that the `StoppingTest` is passed. Where
rounding leaves the emptiness in doubt, proximal steps finish the solve, since they need no ray of the dual.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Answer, Context, Method, Proposal, Recovery, StepKind, Support
from jaxndo._src.core.penalty import PenaltyCuts, Reweighting
from jaxndo._src.core.status import Status, first_that_holds
from jaxndo._src.methods.bundle import penalty
from jaxndo._src.methods.bundle.aggregate import Master
from jaxndo._src.methods.bundle.cuts import default_capacity
from jaxndo._src.methods.bundle.model import Model
from jaxndo._src.methods.bundle.stopping import StoppingTest
from jaxndo._src.methods.level.projection import cut_lengths, is_flat, solve_with_margin, with_multiplier
from jaxndo._src.utils.numerics import divide, dot, epsilon, select, trusts_flat_cuts
from jaxndo._src.utils.pytree import Pytree
from jaxndo._src.utils.types import Scalar, Switch

PROBE = 0.95
"""The model's minimum counts as found once the level set at this part of the gap is not empty."""
CUTS_FOR_A_PROOF = 20
"""The default store's extra room. An empty level set needs cuts on all sides of the minimizer at once."""
IDLE_POWER = 0.25
"""A step size that is smaller by this power of the precision has no say beside a level."""
MAX_EXCESS = 100
"""A projection that predicts this many times the level's depth is rounding: its level set is out of reach."""
NEARLY_EXACT, NEAR_FLOOR = 0.9, 0.25
"""The floor is found anew after this part of a predicted descent, or within this part of the tolerance."""
LAST_DEPTH, NOISE_MARGIN = 0.9, 1.5
"""The last level lies this part of the tolerance below the best value, less this many rounding errors."""
PROOF_CALLS, PATIENCE_IF_BOUNDED = 20, 10
"""The calls for a proof, plus two for each variable; and the factor on them where a proof must exist."""
NOISY_ERROR = -0.99
"""De Oliveira and Solodov's limit on the aggregate error, as a part of the step's share of the descent."""
FLAT_SHARE = 0.02
"""A flat cut's bound gives up this part of the tolerance, for what its slope's rounding does far away."""
PROXIMAL_DESCENT, PROXIMAL_VISIBLE = 0.05, 0.75
"""For those proximal steps: the part of the descent that moves the center, and of the tolerance to aim at."""
GOOD_RATIO, GROWTH, OVERSHOOT = 0.5, 4, -10
"""Their size grows by the factor after the first part of a predicted descent, and halves below the last."""


class LevelProjection(Pytree):
    """What a master problem showed.

    Attributes:
        master: Its solution.
        depth: How far its level lay below the best value.
        last: Whether no level may lie higher.
        empty: Whether the level set is empty, or out of reach.
        found: Whether the master's point lies in it.
        lower: A bound, if a slope that is zero to rounding is taken for zero.
        proven: A bound that allows for the rounding.
    """

    master: Master
    depth: Array
    last: Array
    empty: Array
    found: Array
    lower: Array
    proven: Array


class LevelModel(Pytree):
    """A model, and what its level sets have shown.

    Attributes:
        model: The cuts and the center.
        stopping: The evidence of convergence.
        floor: The highest level known to be out of reach. It steers the levels, and proves nothing.
        weights: Those of the last aggregate cut.
        solving: Whether the master problem is unfinished.
        doubted: Whether it is being solved again, because its ray proved nothing.
        trial: The last point proposed for a call.
        step: The step size that led to it: the sum of the cuts' multipliers.
        descent: The descent from the center that was predicted for it.
        repeated: Whether it is the one before it again.
        proof_calls: The calls made for the sake of a proof, after the stopping test was passed.
        proximal: Whether the levels have given way to proximal steps, for good.
    """

    model: Model
    stopping: StoppingTest
    floor: Array
    weights: Array
    solving: Array
    doubted: Array
    trial: Array
    step: Array
    descent: Array
    repeated: Array
    proof_calls: Array
    proximal: Array

    @classmethod
    def empty(
        cls, context: Context, template: Answer, max_cuts: int | None, room: int = 1, effort: float = 1
    ) -> Self:
        """Before the first answer. By default there is `room` times the usual space, and more for a proof."""
        if max_cuts is None:
            models, size = template.subgradients.shape
            max_cuts = room * default_capacity(size, models) + CUTS_FOR_A_PROOF
        model, zero = Model.empty(context, template, max_cuts, True), jnp.zeros_like(context.tolerance)
        no = jnp.zeros((), bool)
        return cls(
            model=model.replace(effort=effort),
            stopping=StoppingTest.empty(context),
            floor=jnp.full_like(zero, -jnp.inf),
            weights=jnp.zeros_like(model.bundle.errors),
            solving=no,
            doubted=no,
            trial=context.start,
            step=jnp.ones_like(zero),
            descent=zero,
            repeated=no,
            proof_calls=jnp.zeros((), jnp.int32),
            proximal=no,
        )

    @property
    def idle_step(self) -> Array:
        """A proximal step size so short that the level alone decides."""
        idle = self.step * epsilon(self.step) ** IDLE_POWER
        return jnp.where(jnp.isfinite(self.model.value), idle, self.step)

    def gap(self, context: Context) -> Array:
        """How much better than the best value the optimum may be; infinite if nothing is known."""
        return context.best_value - jnp.maximum(self.floor, context.lower)

    def success(self, answer: Answer) -> Array:
        """The actual descent over the predicted one."""
        return divide(self.model.value - answer.value, self.descent * answer.retreat)

    def learn(self, context: Context, answer: Answer, move: Array, opening: Scalar) -> Self:
        """Keep the answer's cuts, and make its point the center if `move` holds.

        After the first answer, `step` and `descent` describe a step that aims at the part `opening` of the
        value, or of twice the gap.
        """
        first, gain = self.model.is_first(answer), self.model.value - answer.value
        success = self.success(answer)
        model = self.model.learn(context, answer, jnp.where(self.proximal, success >= PROXIMAL_DESCENT, move))
        stretch = jnp.clip(divide(jnp.abs(answer.value), answer.value - context.lower, 1.0), 1, 2)
        step = jnp.where(first, model.opening_step(context, answer, opening * stretch), self.step)
        step *= jnp.where(self.proximal, _proximal_growth(success) * answer.retreat, 1)
        row = answer.subgradient * model.bundle.scale
        descent = jnp.where(first, step * dot(row, row), self.descent)
        model, step = model.even_out(context, step)
        same_master = jnp.where(
            self.proximal, (success < PROXIMAL_DESCENT) & (step == self.step), self.repeated
        )
        # A floor may be only an estimate. If it is right, finding it again takes no call.
        near_floor = context.best_value - self.floor < NEAR_FLOOR * context.tolerance
        doubtful = (success > NEARLY_EXACT) | near_floor
        return self.replace(
            model=model,
            stopping=self.stopping.update(context, answer, gain, self.descent, same_master),
            floor=jnp.where(doubtful, -jnp.inf, self.floor),
            solving=jnp.zeros_like(self.solving),
            step=step,
            descent=descent,
        )

    def project(
        self,
        context: Context,
        depth: Array,
        *,
        rough: Array | bool = False,
        step: Array | None = None,
        radius: Array | None = None,
    ) -> tuple[Self, LevelProjection]:
        """Work on the projection of the center onto the level set `depth` below the best value.

        With a `step`, go farther if a proximal step of that size does. With a `radius`, stay that far inside.
        A `rough` projection will do only for a method that keeps its center after a poor step.
        """
        model, best, known = self.model, context.best_value, jnp.isfinite(self.model.value)
        least = jnp.maximum(LAST_DEPTH * context.tolerance - NOISE_MARGIN * context.noise, 2 * context.noise)
        # Once the gap is closed, a level below the bound yields the weights that prove it.
        closed = best - context.lower <= context.tolerance
        last = closed | (depth <= least) | self.proximal
        depth = jnp.where(closed, 2 * least, jnp.maximum(depth, least))
        by_level_alone = step is None
        step = jnp.where(self.proximal, self.step, self.idle_step if step is None else step)
        radius = None if radius is None else jnp.where(self.proximal, 0, radius)
        bundle = select(self.solving, model.bundle, with_multiplier(model.bundle, self.step / step))
        below_center = jnp.where(known & ~self.proximal, depth + (model.value - best), -jnp.inf)
        bundle, master = solve_with_margin(bundle, context, step, below_center, radius, rough & ~last)
        model = model.replace(bundle=bundle)

        bound = master.bound(bundle, context, model.scaling.slopes)
        possible_descent, _ = model.scaling.descent_bound(bundle, context, master.row, master.weights)
        nearby = bundle.center_value - master.error - possible_descent
        flat_bound = jnp.where(is_flat(model, master), nearby, -jnp.inf)
        lower = jnp.fmax(bound, flat_bound)
        proven = bound
        if trusts_flat_cuts(bound):
            rounding = dot(master.slope_rounding(bundle, model.scaling.slopes), jnp.abs(bundle.center))
            proven = jnp.fmax(bound, flat_bound - rounding - FLAT_SHARE * context.tolerance)
        level = best - depth - (0 if radius is None else radius * dot(master.weights, cut_lengths(bundle)))
        excess = divide(master.descent, model.value - level)
        wild = known & master.ready & ~self.proximal & ~master.empty & ~(excess < MAX_EXCESS)
        wild &= by_level_alone | (master.step > step)
        # Refactor once if the projection is all rounding, or the dual ray fails to prove the level set empty.
        doubted = known & (master.empty | wild) & ~(lower > level) & ~self.doubted
        face = context.when(doubted, lambda face: face.forget(doubted), bundle.face)
        ready = master.ready & ~doubted
        empty = ready & known & (master.empty | wild | (lower > level)) & ~self.proximal

        floor = jnp.fmax(self.floor, lower)
        if radius is None:
            # Without a bounded domain, a nearly empty level set would send the next point absurdly far.
            empty |= ready & known & ~last & ~jnp.isfinite(bound) & (nearby > level)
            floor = jnp.fmax(floor, jnp.where(empty, jnp.fmax(nearby, level), -jnp.inf))
        levels = self.replace(
            model=model.replace(bundle=bundle.replace(face=face)),
            floor=floor,
            step=jnp.where(wild, self.step / jnp.fmin(excess, 1 / epsilon(excess)), self.step),
            weights=master.weights,
            solving=~master.ready,
            doubted=doubted | (self.doubted & ~ready),
        )
        return levels, LevelProjection(
            master=master,
            depth=depth,
            last=last,
            empty=empty,
            found=ready & ~empty,
            lower=lower,
            proven=proven,
        )

    def conclude(self, context: Context, projection: LevelProjection, call: Array) -> tuple[Self, Proposal]:
        """Give a verdict, or ask for a call at the projection's point if `call` holds."""
        model, master = self.model, projection.master
        certificate = master.certificate(model.bundle, context, model.scaling.slopes)
        ended = projection.empty & projection.last
        above_best = jnp.where(jnp.isfinite(model.value), model.value - context.best_value, 0)
        judged = master.replace(ready=call | ended, descent=master.descent - above_best)
        visible = jnp.where(self.proximal, PROXIMAL_VISIBLE, jnp.zeros_like(above_best))
        stopping, decision = self.stopping.check(context, model, judged, certificate, visible)
        call &= decision.ready | ~self.proximal

        converged = decision.status == int(Status.CONVERGED)
        proof_calls = self.proof_calls + (converged & call).astype(jnp.int32)
        patience = PATIENCE_IF_BOUNDED if context.domain.may_be_bounded else 1 if context.has_bound else 0
        proof_budget_left = (proof_calls < patience * (PROOF_CALLS + 2 * context.start.size)) & ~self.proximal
        gap = context.best_value - jnp.maximum(context.lower, projection.proven - context.noise)
        final = self.proximal | (gap <= context.tolerance) | (context.error > 0)
        status = first_that_holds(
            ((decision.status != int(Status.RUNNING)) & ~(converged & proof_budget_left), decision.status),
            (ended & (converged | (stopping.passed & final)), Status.CONVERGED),
            (ended, Status.STALLED),
        )
        same = jnp.all(master.point == self.trial)
        called = self.replace(trial=master.point, step=master.step, descent=master.descent, repeated=same)
        levels = select(call, called, self).replace(stopping=stopping, proof_calls=proof_calls)
        levels = levels.replace(step=jnp.where(self.proximal, decision.step, levels.step))
        give_way = (status == int(Status.STALLED)) & ~final
        anew = levels.replace(stopping=StoppingTest.empty(context), proximal=give_way, solving=~give_way)
        levels = select(give_way, anew, levels)
        status = jnp.where(give_way, int(Status.RUNNING), status)
        return levels, Proposal(
            point=master.point,
            certificate=certificate,
            status=status,
            ready=call & ~give_way,
            lower=projection.proven,
            slope_rounding=master.slope_rounding(model.bundle, model.scaling.slopes),
        )


class LevelMethod(Method):
    """Base class of the methods whose state has a `levels`."""

    splits_sums: ClassVar[bool] = True
    takes_feasibility_cuts: ClassVar[bool] = True
    iterative: ClassVar[bool] = True

    def recover(self, context: Context, state: Any) -> Recovery:
        return state.levels.model.bundle.recover(state.levels.weights)

    def support(self, context: Context, state: Any) -> Support:
        return state.levels.model.bundle.support(context, state.levels.weights)

    def model(self, state: Any) -> Model:
        return state.levels.model

    def with_model(self, state: Any, model: Model) -> Any:
        return state.replace(levels=state.levels.replace(model=model))

    def reweigh(self, context: Context, state: Any, change: Reweighting, answer: Answer) -> Any:
        levels = state.levels
        model, descent = penalty.reweigh(levels.model, context, change, answer, levels.descent)
        floor, stopping = jnp.full_like(levels.floor, -jnp.inf), levels.stopping.empty(context)
        # The level stays where it was, so that a stronger penalty lengthens the step toward feasibility.
        depth = state.depth + jnp.fmax(model.value - levels.model.value, 0)
        levels = levels.replace(model=model, stopping=stopping, floor=floor, descent=descent)
        return state.replace(levels=levels, depth=depth)

    def penalty_cuts(self, context: Context, state: Any, entries: int) -> PenaltyCuts:
        return penalty.penalty_cuts(state.levels.model.bundle, state.levels.weights, context, entries)


def _proximal_growth(success: Array) -> Array:
    """The factor on the proximal step size: longer after a good step, and shorter after a far overshoot."""
    shrinkage = jnp.where(success < OVERSHOOT, 0.5, jnp.ones_like(success))
    return jnp.where(success > GOOD_RATIO, GROWTH, shrinkage)


def step_kind(moved: Array) -> Array:
    """`DESCENT` if the center moved, and `NULL` otherwise."""
    return jnp.where(moved, int(StepKind.DESCENT), int(StepKind.NULL))


def is_noisy(master: Master) -> Array:
    """Whether an inexact oracle's errors, and not the level, make the step long. The level then stays."""
    return master.error < NOISY_ERROR * master.step * dot(master.row, master.row)


def switch(option: Switch) -> Array:
    """A method's boolean option. It is a leaf, so that the variants share one compiled program."""
    return jnp.asarray(option).astype(bool)
