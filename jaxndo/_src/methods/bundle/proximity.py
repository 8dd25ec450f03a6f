"""Rules for the step size of a proximal method."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Answer
from jaxndo._src.methods.bundle.model import Model
from jaxndo._src.utils.numerics import divide, dot
from jaxndo._src.utils.parts import require_at_least, require_positive, require_shares
from jaxndo._src.utils.pytree import Pytree
from jaxndo._src.utils.types import Scalar

LARGE_ERROR, OVERSHOOT = 10, -100
"""In predicted descents: a cut's error that shows a long step, and a gain after which no patience is due."""
GROWTH_GAIN, SHRINKAGE_GAIN = 0.4, 20
"""Factors on the parabola's suggestion. The second is large: only strong curvature shortens a step."""
MIN_GROWTH, FEW_VARIABLES = 0.7, 20
"""A poor descent step shortens the next by this factor at most, and by less with more variables than that."""


class Outcome(Pytree):
    """How a trial point fared.

    Attributes:
        answer: The oracle's.
        before: The model that proposed the point.
        after: The model that knows the answer.
        step: The step size that led to the point.
        descent: The predicted descent.
        ratio: The actual descent over the predicted one.
        serious: Whether the point became the center.
        metric: Each variable's factor on the step size.
    """

    answer: Answer
    before: Model
    after: Model
    step: Array
    descent: Array
    ratio: Array
    serious: Array
    metric: Array | float = 1.0

    @property
    def step_share(self) -> Array:
        """The part of the predicted descent that is owed to the step's length, not to the cuts' errors."""
        bundle = self.before.bundle
        slope = (self.answer.point - bundle.center) / bundle.scale / self.step
        return jnp.minimum(divide(self.step * dot(slope, slope / self.metric), self.descent, 1.0), 1)


class Proximity(Pytree, abc.ABC):
    """Base class of the rules. After a null step, a rule must not lengthen the step.

    Attributes:
        needs_gap: Whether the method must tell it the proven gap, as only `AlternatingLinearization` does.
    """

    needs_gap: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, model: Model) -> Any:
        """The rule's own state."""

    @abc.abstractmethod
    def update(self, state: Any, outcome: Outcome) -> tuple[Any, Array]:
        """The new state, and the factor by which the step size changes."""


def check_step_rule(rule: object, name: str) -> None:
    """Raise unless this is a rule that works without the gap."""
    if not isinstance(rule, Proximity):
        raise TypeError(f"{name} must be a rule such as Interpolation(), but is {rule!r}")
    if rule.needs_gap:
        raise ValueError(
            f"{name} cannot be {type(rule).__name__}, which works only as the step_rule of "
            "AlternatingLinearization; use DampedInterpolation() or Interpolation()"
        )


class Interpolation(Proximity):
    """Fit a parabola along the last step, after Kiwiel's proximity control.

    With `rho` the actual over the predicted descent, its minimum is at `1 / (2 * (1 - rho))` of the step.
    The step grows by that factor after good descent steps in a row, and shrinks by it after several null
    steps whose cuts have large errors.

    Args:
        most_growth: The largest factor.
        most_shrinkage: The smallest.
        patience: How many steps of one kind it takes to shrink the step, or to double it without a good fit.
    """

    most_growth: Scalar = 10.0
    most_shrinkage: Scalar = 0.1
    patience: Scalar = 3

    def __post_init__(self) -> None:
        require_at_least(self, 1, "most_growth")
        require_shares(self, "most_shrinkage")
        require_at_least(self, 0, "patience")

    def init(self, model: Model) -> Array:
        return jnp.zeros((), jnp.int32)

    def update(self, streak: Array, outcome: Outcome) -> tuple[Array, Array]:
        ratio = outcome.ratio
        patient = jnp.abs(streak).astype(ratio.dtype) > jnp.asarray(self.patience).astype(ratio.dtype)
        fitted = jnp.clip(divide(0.5, 1 - ratio, jnp.inf), self.most_shrinkage, self.most_growth)
        growth = jnp.where((streak > 0) & (ratio >= 0.5), fitted, jnp.where((streak > 0) & patient, 2, 1))
        far = outcome.after.newest_error > LARGE_ERROR * outcome.descent
        shrinkage = jnp.where(far & (((streak < 0) & patient) | (ratio < OVERSHOOT)), fitted, 1)
        factor = jnp.where(outcome.serious, growth, shrinkage)
        streak = jnp.where(outcome.serious, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1)
        return jnp.where(factor != 1, jnp.sign(streak), streak), factor


class DampedInterpolation(Proximity):
    """Change the step size a little after every call, by the fourth root of what a parabola suggests.

    Let `rho` be the actual over the predicted descent, and `phi` the part of the predicted descent that is
    owed to the step's length and not to the cuts' errors. A descent step multiplies the step size by
    `(0.4 * phi**0.25 / (1 - rho)) ** 0.25`, and by `momentum` too if the call before it was a descent step.

    A null step shrinks it only on evidence of curvature: the function lies above the model at the trial
    point, and the new cut lies below the function at the center. A kink near either end shows only one of
    the two. Until the first descent step the parabola is followed undamped, as the first step is a guess.

    Args:
        momentum: The factor for descent steps in a row.
        most_growth: The largest factor.
        most_shrinkage: The smallest.
    """

    momentum: Scalar = 1.8
    most_growth: Scalar = 10.0
    most_shrinkage: Scalar = 0.05

    def __post_init__(self) -> None:
        require_positive(self, "momentum")
        require_at_least(self, 1, "most_growth")
        require_shares(self, "most_shrinkage")

    def init(self, model: Model) -> Array:
        return jnp.zeros((), jnp.int32)

    def update(self, last: Array, outcome: Outcome) -> tuple[Array, Array]:
        """`last` is 0 until the first descent step; then 1 after a descent step, and -1 after a null step."""
        root = lambda number: jnp.sqrt(jnp.sqrt(number))
        shortfall, phi = 1 - outcome.ratio, outcome.step_share
        growth = root(divide(GROWTH_GAIN * root(phi), shortfall, jnp.inf))
        growth *= jnp.where(last > 0, self.momentum, 1)
        curvature = jnp.minimum(shortfall, divide(outcome.after.newest_error, outcome.descent))
        fitted = divide(0.5, curvature, jnp.inf)
        damped = jnp.where(last == 0, fitted, root(SHRINKAGE_GAIN * fitted))
        shrinkage = jnp.clip(damped, self.most_shrinkage, 1)
        # With many variables, poor descents come in long runs while the model fills, and mean less.
        min_growth = MIN_GROWTH ** min(1, FEW_VARIABLES / outcome.answer.point.size)
        growth = jnp.clip(growth, min_growth, self.most_growth)
        factor = jnp.where(outcome.serious, growth, shrinkage)
        moved = outcome.serious & jnp.isfinite(outcome.before.value)
        return jnp.where(moved, 1, -jnp.abs(last)), factor
