"""What a solve with constraints carries from one oracle call to the next."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxndo._src.core.penalty import Reading, penalty_value
from jaxndo._src.utils.numerics import epsilon, norm
from jaxndo._src.utils.pytree import Pytree

ZERO_FLOOR = 1e-3
"""Where `x` is zero, a length that matters is this part of the longest step, or of 1 if that is less."""
MIN_INVOLVEMENT = 1e-3
"""The least factor on the tolerance. An entry has it until its slope has been seen near its boundary."""
ROUNDING = 4
"""The errors of rounding `x` that an entry is always allowed."""
BALANCE = 4
"""A penalty of a fitting strength has slopes of up to this many times the objective's."""


class Candidate(Pytree):
    """A point, with the objective's `value` there and the constraints' `entries`."""

    point: Array
    value: Array
    entries: Array

    @property
    def violation(self) -> Array:
        """The largest entry, or 0."""
        return jnp.maximum(jnp.max(self.entries), 0)

    def merit(self, weights: Array) -> Array:
        """The objective plus the penalty."""
        return self.value + penalty_value(weights, self.entries)


class Evaluation(Pytree):
    """Both oracles' answers at a point, from which the penalized one follows for any weights.

    Attributes:
        point: The point.
        value: The objective there.
        values: Its models' values.
        cut_value: The value of its cut.
        slope: The slope of its cut.
        reading: The constraints' answer.
    """

    point: Array
    value: Array
    values: Array
    cut_value: Array
    slope: Array
    reading: Reading

    @property
    def candidate(self) -> Candidate:
        """Without the cuts."""
        return Candidate(self.point, self.value, self.reading.entries)


class Scales(Pytree):
    """The length of each entry's subgradients. Dividing by it turns a violation into a distance.

    Attributes:
        slopes: The estimates; zero where nothing is known.
        seen_at: The call at which each was last measured; 0 for a guess from differences of values.
        confirmed: Where that subgradient was taken near the entry's boundary.
        involvement: `abs(subgradient) @ abs(x)` there, as a part of the slope times the largest variable.
            It is small for an entry that depends only on small variables.
        reach: The longest step from a best point.
    """

    slopes: Array
    seen_at: Array
    confirmed: Array
    involvement: Array
    reach: Array

    @classmethod
    def unknown(cls, entries: Array) -> Self:
        """Before the first call."""
        no, zeros = jnp.zeros(entries.shape, bool), jnp.zeros_like(entries)
        return cls(
            slopes=zeros, seen_at=no.astype(jnp.int32), confirmed=no, involvement=zeros, reach=zeros[0]
        )

    @property
    def measured(self) -> Array:
        """Where the estimate is the length of a subgradient."""
        return self.seen_at > 0

    def tolerances(self, point: Array, rtol: ArrayLike) -> Array:
        """The default `constraint_tol`: about what a relative change of `rtol` in `x` does to each entry."""
        length = jnp.max(jnp.abs(point)) + ZERO_FLOOR * jnp.minimum(self.reach, 1)
        distance = rtol * length * jnp.clip(self.involvement, MIN_INVOLVEMENT, 1)
        return self.slopes * (distance + ROUNDING * epsilon(point) * norm(point))


class Strength(Pytree):
    """What the penalty charges for a unit of distance from an entry's boundary.

    Attributes:
        current: The one that the weights are based on; zero before the first call.
        wanted: The one for the next call.
        least: One that has been found too weak to end with.
        most: Past this, the objective is lost in the penalty's rounding.
        streak: The raises in a row; if negative, the calls in a row at which less would have done.
        revisions: How often the weights were changed for another reason than a raise or a first measurement.
        excess: For a method without a model, a running mean of the merit above the best.
    """

    current: Array
    wanted: Array
    least: Array
    most: Array
    streak: Array
    revisions: Array
    excess: Array


class Penalty(Pytree):
    """The state of the constraints.

    Attributes:
        weights: Of each entry in the penalty: the strength over its slope, as of the last change.
        scales: The entries' slopes.
        strength: The common factor.
        best: The evaluation at the best point of the penalized function.
        terms: The size of the objective's terms that may cancel there, as in `Best`.
        result: The point to return: the best that meets the constraints, or else the least violated.
        met: Whether it meets them.
        lower: The best bound that was proven with earlier weights.
        nonconvex: The entry that has contradicted its cuts, or -1.
    """

    weights: Array
    scales: Scales
    strength: Strength
    best: Evaluation
    terms: Array
    result: Candidate
    met: Array
    lower: Array
    nonconvex: Array

    @property
    def max_terms(self) -> Array:
        """The most that counts as cancelling in the value, so that a strong penalty loosens no tolerance."""
        return BALANCE * self.terms

    @property
    def upper(self) -> Array:
        """The result's value, plus the penalty for what it exceeds by; infinite unless that is tolerated."""
        return jnp.where(self.met, self.result.merit(self.weights), jnp.inf)
