"""Unger's long steps: a search along the line on which a subgradient has recurred."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Answer, Context, Support
from jaxndo._src.methods.bundle.cuts import Bundle
from jaxndo._src.utils.numerics import divide, dot, epsilon, norm, select
from jaxndo._src.utils.pytree import Pytree
from jaxndo._src.utils.types import Scalar

MAX_MISS = 0.01
"""A trial has found the kink if it misses the predicted descent by less than this part."""
MIN_GAIN = 0.25
"""In tolerances: a trial must promise this much beyond the best value to be worth a call."""


class Ray(Pytree):
    """A segment of the domain along which the function falls at first.

    Attributes:
        base: The farthest point at which the function is known to fall.
        end: The other end.
        value: The function at `base`.
        slope: Its subgradient there.
        trial: The next point to try.
        predicted: The model's value there.
        left: How many more calls the search may make; 0 if there is no search.
    """

    base: Array
    end: Array
    value: Array
    slope: Array
    trial: Array
    predicted: Array
    left: Array

    @classmethod
    def empty(cls, context: Context) -> Self:
        """No search."""
        point, zero = context.start, jnp.zeros_like(context.tolerance)
        return cls(
            base=point,
            end=point,
            value=zero,
            slope=point,
            trial=point,
            predicted=zero,
            left=jnp.zeros((), jnp.int32),
        )

    @property
    def active(self) -> Array:
        """Whether `trial` is to be tried."""
        return self.left > 0

    def begin(
        self, context: Context, bundle: Bundle, answer: Answer, gap: Array, likeness: Scalar, calls: Scalar
    ) -> Self:
        """Start a search if the answer is the best yet, and nearly has the slope of a kept cut."""
        cuts, slope, scale = bundle.support(context), answer.subgradient, bundle.scale
        falls = dot(cuts.points - answer.point[None], slope)
        alike = norm((cuts.slopes - slope[None]) * scale[None]) <= likeness * norm(slope * scale)
        recurs = alike & cuts.original & (cuts.models >= 0) & (falls > context.tolerance)
        earlier = jnp.argmin(jnp.where(recurs, falls, jnp.inf))

        def start(ray: Self) -> Self:
            # Beyond this point the newest cut alone would be below the bound.
            far = answer.point + divide(gap, falls[earlier]) * (answer.point - cuts.points[earlier])
            left = jnp.asarray(calls).astype(jnp.int32)
            ray = ray.replace(base=answer.point, value=answer.value, slope=slope, left=left)
            return ray.replace(end=context.domain.project(far))

        wanted = ~self.active & jnp.any(recurs) & (answer.value <= context.best_value) & jnp.isfinite(gap)
        return context.when(wanted, start, self)

    def advance(self, context: Context, answer: Answer) -> Self:
        """Take in the answer at `trial`. The search is over if the model was right there."""
        falling = (dot(answer.subgradient, self.end - self.base) < 0) & (answer.value < self.value)
        missed = answer.value - self.predicted > MAX_MISS * (self.value - self.predicted)
        going = missed & jnp.isfinite(answer.value) & (answer.retreat == 1)
        moved = self.replace(base=answer.point, value=answer.value, slope=answer.subgradient)
        return select(falling, moved, self).replace(left=jnp.where(going, self.left - 1, 0))

    def with_trial(self, context: Context, cuts: Support) -> Self:
        """Try next where the cut at the base meets the first cut that rises along the segment."""
        line = self.end - self.base
        fall, rises = dot(self.slope, line), dot(cuts.slopes, line)
        drops = cuts.errors - dot(cuts.slopes, self.base - context.best_point)
        drops = jnp.where(cuts.models >= 0, drops + (self.value - context.best_value), drops)
        closing = jnp.where(cuts.models >= 0, jnp.where(rises > 0, rises - fall, 0), rises)
        # A constraint that the segment runs along must not block it by its rounding.
        closing = jnp.where(
            closing > epsilon(line) ** 0.5 * dot(jnp.abs(cuts.slopes), jnp.abs(line)), closing, 0
        )
        part = jnp.clip(jnp.min(divide(drops, closing, jnp.inf)), 0, 1)
        predicted = self.value + part * fall
        worthwhile = predicted < context.best_value - MIN_GAIN * context.tolerance
        trial = context.domain.tidy(self.base + part * line)
        return self.replace(trial=trial, predicted=predicted, left=jnp.where(worthwhile, self.left, 0))
