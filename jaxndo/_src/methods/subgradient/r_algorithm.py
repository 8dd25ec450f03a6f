"""Shor's r-algorithm, with his adaptive step."""

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Answer, Context
from jaxndo._src.domains import Domain
from jaxndo._src.methods.subgradient.averaging import Average, AveragingMethod, kind_of, newest_cut
from jaxndo._src.methods.subgradient.recovery import Tightest, Visit
from jaxndo._src.utils.layout import Layout
from jaxndo._src.utils.numerics import divide, dot, norm, select
from jaxndo._src.utils.parts import guess_reach, overshot, require, require_at_least, require_shares
from jaxndo._src.utils.pytree import Pytree
from jaxndo._src.utils.types import Scalar

MAX_VARIABLES = 10_000

_MIN_BACKTRACK, _MAX_BACKTRACK = 1e-2, 0.5
"""The parts of a step that was too long between which the next trial lies."""
_PLAIN_SWEEPS = 2
"""The opening takes at most this many undilated turns for each variable."""
_BLOW_UP = 1e3
"""A value this many times the improvement so far above the best shows a step that was far too long."""
_LONG_SEARCH = 10
"""After this many times `patience` steps along one direction, their length was far too short."""
_DEPTH = 1e-2
"""A step that predicts less descent than this part of the tolerance is negligible."""
_IDLE_CALLS = 10
"""This many negligible steps in a row call for a restart."""
_REOPENING = 1e-2
"""The first step after a restart, as a part of the scale of the variables."""
_MEMORY = 0.9
"""The weight of the earlier cuts in the average that is offered to the certificate."""


class _Space(Pytree):
    """The map from the dilated space, and a search direction in both spaces."""

    matrix: Array  # B
    slope: Array  # B' g
    direction: Array  # B B' g, of unit length
    stretch: Array  # how much longer a step of the same dilated length is than along the last direction


class _Search(Pytree):
    """The steps along one direction."""

    origin: Array  # of the last step
    point: Array
    length: Array
    descent: Array  # that a step of unit length predicts
    steps: Array
    opening: Array  # whether this is the first direction
    plain_turns: Array  # that may still be taken before the first dilation
    last_ratio: Array
    idle: Array  # calls in a row whose step was negligible
    first_value: Array
    round_value: Array  # the best value at the last restart
    fresh: Array
    stalled: Array


class RState(Pytree):
    """The dilated space, the steps in it, and the average of the cuts met on the way."""

    space: _Space
    walk: _Search
    average: Average


class RAlgorithm(AveragingMethod):
    """Subgradient steps in a space that is dilated along the differences of subgradients.

    It reaches high accuracy on badly conditioned problems. It keeps a full matrix, so it takes up to 10,000
    variables, and it takes no domain. It reports `STALLED` when a restart gains less than the tolerance.

    Args:
        dilation: The factor by which each dilation stretches the space (`alpha`).
        shrink: The factor on the step when a direction's first step ends the search and gains nothing (`q1`).
        growth: The factor on the step after every `patience` steps along one direction (`q2`).
        patience: See `growth` (`n_h`).
    """

    dilation: Scalar = 3.0
    shrink: Scalar = 0.92
    growth: Scalar = 1.2
    patience: Scalar = 3.0

    def __post_init__(self) -> None:
        require(self, "above 1", lambda v: v > 1, "dilation", "growth")
        require_shares(self, "shrink")
        require_at_least(self, 1, "patience")

    def bind(self, layout: Layout, domain: Domain) -> tuple["RAlgorithm", Domain]:
        if not domain.unconstrained:
            raise ValueError(
                "RAlgorithm is for unconstrained problems, and takes no domain or inequality rows; "
                "use MemorylessDilation or Subgradient"
            )
        if layout.size > MAX_VARIABLES:
            raise ValueError(
                f"RAlgorithm keeps a full matrix, and takes up to {MAX_VARIABLES:,} variables, but x0 has "
                f"{layout.size:,}; use MemorylessDilation or Subgradient"
            )
        return self, domain

    def init(self, context: Context, template: Answer) -> RState:
        start = context.start
        zero = jnp.zeros_like(template.value)
        yes = jnp.ones((), bool)
        space = _Space(
            matrix=jnp.eye(start.size, dtype=start.dtype),
            slope=template.point,
            direction=template.point,
            stretch=zero,
        )
        walk = _Search(
            origin=start,
            point=start,
            length=guess_reach(zero, start),
            descent=zero,
            steps=zero,
            opening=yes,
            plain_turns=jnp.full_like(zero, _PLAIN_SWEEPS * start.size),
            last_ratio=zero,
            idle=zero,
            first_value=zero,
            round_value=jnp.full_like(zero, jnp.inf),
            fresh=yes,
            stalled=~yes,
        )
        return RState(space=space, walk=walk, average=Average.empty(Tightest(), template))

    def update(self, context: Context, state: RState, answer: Answer) -> tuple[RState, Array]:
        walk = state.walk
        g = answer.subgradient
        best = context.best_value
        cut = newest_cut(context, answer)
        first = context.calls == 1
        reach = guess_reach(norm(context.start), context.best_point)
        improved = first | (answer.value < state.average.value)
        first_value = jnp.where(first, best, walk.first_value)
        length = walk.length * answer.retreat
        predicted = length * walk.descent

        # 1. Backtrack, go on along the direction, or turn where the slope along it has changed its sign.
        too_long, ratio = overshot(cut.error, predicted, walk.last_ratio, context.noise)
        far_too_long = answer.value - best > _BLOW_UP * jnp.maximum(first_value - best, predicted)
        retry = ~walk.fresh & (far_too_long | (walk.opening & (walk.steps == 1) & ~improved & too_long))
        along = dot(state.space.direction, g)
        turn = walk.fresh | (~retry & (along <= 0))

        # 2. A turn dilates the space.
        # Pieces on separate variables do not undo each other's steps, and a dilation would only couple them.
        plain = turn & ~walk.fresh & (along == 0) & (answer.value <= best) & (walk.plain_turns > 0)
        space = context.when(turn & ~plain, lambda s: self._dilate(s, g, walk.fresh), state.space)
        undilated = _Space(
            matrix=space.matrix, slope=g, direction=_unit(g), stretch=divide(norm(g), norm(space.slope), 1.0)
        )
        space = select(plain, undilated, space)

        # 3. The next step's length.
        # The first search and very long ones double their step, to find the scale of the variables quickly.
        doubling = walk.opening | (walk.steps > _LONG_SEARCH * self.patience)
        onward = jnp.where(doubling, 2, jnp.where(walk.steps % self.patience < 1, self.growth, 1))
        failed_at_once = ~(walk.fresh | improved | plain) & (walk.steps == 1)
        turned = space.stretch * jnp.where(failed_at_once, self.shrink, 1)
        # The lowest point of the parabola that fits the step's two ends.
        lowest = divide(predicted, 2 * (predicted + answer.value - best))
        back = jnp.clip(lowest, _MIN_BACKTRACK, _MAX_BACKTRACK)
        length *= jnp.where(retry, back, jnp.where(turn, turned, onward))
        descent = jnp.where(turn, dot(space.direction, g), walk.descent)

        # 4. Restart once the steps are negligible, and stall if the last restart gained nothing.
        depth = _DEPTH * jnp.minimum(context.tolerance, context.rtol * (first_value - best)) + context.noise
        idle = jnp.where(length * descent > depth, 0, walk.idle + jnp.where(turn | retry, 1, 0))
        spent = (idle >= _IDLE_CALLS) | ~(descent > 0)
        flat = ~jnp.any(g != 0)
        stalled = flat | (spent & (walk.round_value - best <= context.tolerance + context.noise))
        origin = select(spent, context.best_point, select(retry, walk.origin, answer.point))
        walk = _Search(
            origin=origin,
            point=jnp.where(spent, origin, origin - length * space.direction),
            length=jnp.where(spent, _REOPENING * reach, length),
            descent=descent,
            steps=jnp.where(turn, 1, jnp.where(retry, walk.steps, walk.steps + 1)),
            opening=walk.opening & (first | ~turn),
            plain_turns=jnp.where(plain, walk.plain_turns - 1, jnp.where(turn & ~first, 0, walk.plain_turns)),
            last_ratio=ratio,
            idle=jnp.where(spent, 0, idle),
            first_value=first_value,
            round_value=jnp.where(spent, best, walk.round_value),
            fresh=spent,
            stalled=stalled,
        )

        # 5. The certificate.
        memory = jnp.where(flat | state.walk.fresh, 0, jnp.full_like(best, _MEMORY))
        visit = Visit(
            cut=cut,
            calls=context.calls.astype(best.dtype),
            step=length,
            old=memory,
            new=1 - memory,
            reach=reach,
            inward=lambda s: s,
        )
        average = state.average.add(Tightest(), context, visit)
        return RState(space=space, walk=walk, average=average), kind_of(improved)

    def _dilate(self, space: _Space, g: Array, fresh: Array) -> _Space:
        """Dilate along the change in the subgradient, or start from the identity if `fresh`."""
        slope = jnp.where(fresh, g, dot(g, space.matrix))
        axis = jnp.where(fresh, 0, _unit(slope - space.slope))
        squeeze = 1 / self.dilation - 1
        slope += squeeze * dot(axis, slope) * axis
        heading = _unit(slope)
        image = dot(space.matrix, axis)
        direction = jnp.where(
            fresh, heading, dot(space.matrix, heading) + squeeze * dot(axis, heading) * image
        )
        # Dividing by the stretch changes no step, and keeps the matrix from shrinking to nothing.
        scale = divide(1, norm(direction), 1.0)
        matrix = scale * (space.matrix + jnp.outer(squeeze * image, axis))
        matrix = jnp.where(fresh, jnp.eye(g.size, dtype=g.dtype), matrix)
        return _Space(matrix=matrix, slope=scale * slope, direction=scale * direction, stretch=1 / scale)


def _unit(vector: Array) -> Array:
    return divide(vector, norm(vector))
