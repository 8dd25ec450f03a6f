"""The kept cuts as functions of the data. Each stands for the smooth piece that it touches."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxndo._src.core.method import Support
from jaxndo._src.derivatives.evidence import Evidence
from jaxndo._src.derivatives.hessians import with_hessian_product
from jaxndo._src.derivatives.inputs import Data
from jaxndo._src.derivatives.linear import Product, ridge_inverse
from jaxndo._src.derivatives.penalized import Cut, Penalized
from jaxndo._src.utils.numerics import divide, dot, epsilon, norm
from jaxndo._src.utils.pytree import Pytree, static

CLEARLY = 0.02
"""A slope is the stored one if it misses that by less than this part of what another does."""
MAX_ATTEMPTS = 8
"""To find a point beside a cut's own at which the oracle gives the stored slope."""
SPARE_PLACES = 2
"""For the second sides of cuts that were taken where many kinks meet."""


class Pieces(Pytree):
    """Cuts that can be evaluated anew.

    Attributes:
        cuts: Each place holds a cut of the oracle's own, at a point of the domain.
        point: The solution.
        models: How many there are.
    """

    cuts: Support
    point: Array
    models: int = static()

    @classmethod
    def of(cls, evidence: Evidence, data: Data, free: Product, kept: Array, most: int) -> Self:
        """The `most` heaviest of the `kept` cuts, each at a point inside its piece.

        Trial points often lie on kinks. There rounding decides which piece the oracle returns, and its value
        and its subgradient may be differentiated as different ones. So it is asked a little to either side.
        The side that gives the stored slope counts; if neither does, both do.
        """
        cuts = evidence.cuts
        cuts = _best(cuts, jnp.where(kept & cuts.original, cuts.weights, -1), most)
        cuts = cuts.replace(points=jnp.where(evidence.usable, cuts.points, evidence.point[None]))
        stored = cls(cuts, evidence.point, evidence.models)
        # A move toward the solution leaves the pieces behind that are not active there.
        middles = cuts.points + epsilon(cuts.points) ** 0.2 * (evidence.point[None] - cuts.points)
        shifts = stored._perturbations(evidence, free)
        sides = jax.vmap(jax.vmap(data.domain.tidy))(jnp.stack([middles + shifts, middles - shifts]))
        slopes = jax.vmap(lambda points: stored.evaluate(data.function, points)[1])(sides)

        ahead, behind = (norm(own - cuts.slopes) for own in slopes)
        jump = norm(slopes[0] - slopes[1])
        nearer = jnp.minimum(ahead, behind)
        rounding = epsilon(jump) ** 0.5 * evidence.steepness
        tied = jump > rounding
        # The move itself may cross a kink.
        beside, miss = stored._beside(
            data, free, shifts, jnp.maximum(CLEARLY * nearer, rounding), nearer > rounding
        )
        stays = cuts.original & (miss < CLEARLY * nearer)
        both = cuts.original & tied & ~stays & (nearer > CLEARLY * jump)
        points = jnp.where((~both & (behind < ahead))[:, None], sides[1], sides[0])
        weights = jnp.where(both, cuts.weights / 2, cuts.weights)
        first = cuts.replace(points=jnp.where(stays[:, None], beside, points), weights=weights)
        second = first.replace(points=sides[1])
        # An oracle may answer from amid many kinks. The empty places then hold further sides of its cut.
        further = jnp.where(both[0] & tied, jnp.zeros_like(weights), -1)
        ranks = [jnp.where(cuts.original, 2 + weights, further), jnp.where(both, 1 + jnp.tanh(weights), -1)]
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)
        return stored.replace(cuts=_best(joined, jnp.concatenate(ranks), len(weights) + SPARE_PLACES))

    def _beside(
        self, data: Data, free: Product, shifts: Array, allowed: Array, sought: Array
    ) -> tuple[Array, Array]:
        """Points next to the cuts' own, and by how much the slopes there miss the stored ones.

        A trial point may lie on more kinks than the cuts with weight show. A shift that leads to
        another piece is mirrored in the kink between the two, as in Motzkin and Schoenberg's relaxation.
        """
        cuts = self.cuts

        def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            count, shifts, _, _ = carry
            points = jax.vmap(data.domain.tidy)(cuts.points + shifts)
            jumps = cuts.slopes - self.evaluate(data.function, points)[1]
            normals, misses = jax.vmap(free)(jumps), norm(jumps)
            beyond = divide(jnp.minimum(jnp.sum(normals * shifts, axis=1), 0), norm(normals) ** 2)
            shifts -= jnp.where(misses > allowed, 2 * beyond, 0)[:, None] * normals
            return count + 1, shifts, points, misses

        def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
            count, _, _, misses = carry
            return (count < MAX_ATTEMPTS) & jnp.any(cuts.original & sought & (misses > allowed))

        start = jnp.zeros((), jnp.int32), shifts, cuts.points, jnp.full_like(allowed, jnp.inf)
        return jax.lax.while_loop(unfinished, attempt, start)[2:]

    def _perturbations(self, evidence: Evidence, free: Product) -> Array:
        """For each cut, a tiny move within the face that raises it above the others of its model."""
        points = self.cuts.points
        eps = epsilon(self.point)
        rows = jnp.where(self.cuts.original[:, None], jax.vmap(free)(self.centered(self.cuts.slopes)), 0)
        raising = ridge_inverse(rows, eps * evidence.steepness)
        # A move that the known pieces do not feel breaks the ties of which the cuts show only one side.
        count, size = points.shape
        draws = np.random.default_rng(0).uniform(-1, 1, count + size)
        pattern = jnp.asarray(draws + np.sign(draws), points.dtype) / 2
        pattern = pattern[jnp.arange(count)[:, None] + jnp.arange(size)[None]]
        aside = jax.vmap(free)(pattern * (jnp.abs(self.point) + evidence.length / size**0.5)[None])
        felt = dot(dot(aside, rows.T), raising) if count < size else dot(aside, dot(rows.T, raising))
        aside -= jnp.where(self.cuts.original[:, None], felt, 0)
        rise = jnp.minimum(
            evidence.magnitude + evidence.steepness * evidence.length,
            divide(evidence.length, eps**0.25 * norm(raising)),
        )
        return eps**0.75 * (rise[:, None] * raising + aside)

    def evaluate(self, function: Penalized, points: Array | None = None) -> tuple[Array, Array, Array]:
        """Each cut's height at the solution, its slope, and whether it is a feasibility cut."""
        points = self.cuts.points if points is None else points
        cuts = _ask_anew(function, self.models, points, self.cuts)
        return cuts.height_at(self.point, points), cuts.slope, cuts.violated

    def height(self, weights: Array, data: Data) -> Array:
        """That of the cuts' combination at the solution."""
        return dot(weights, self.evaluate(data.function)[0])

    def at_the_solution(self, function: Penalized) -> tuple[Self, Array, Array]:
        """The cuts that count, their slopes now, and by how much those turn on the way to the solution."""
        cuts = self.cuts
        slopes_at = lambda points: self.evaluate(function, points)[1:]
        slopes, turns, violated = with_hessian_product(slopes_at, cuts.points, self.point[None] - cuts.points)
        same_kind = cuts.original & (violated == (cuts.models < 0))
        weights = jnp.where(same_kind, cuts.weights, 0)
        weights = divide(weights, self._by_model(weights) + (cuts.models < 0).astype(weights.dtype))
        return self.replace(cuts=cuts.replace(weights=weights, original=same_kind)), slopes, turns

    def centered(self, values: Array) -> Array:
        """Each cut's entry or row, less the weighted mean of its model's. A constraint's stays as it is."""
        weights = self.cuts.weights.reshape((-1,) + (1,) * (values.ndim - 1))
        return values - self._by_model(weights * values)

    def balanced(self, changes: Array) -> Array:
        """Changes of the weights, corrected so that each model's still sum to one."""
        return changes - self.cuts.weights * self._by_model(changes)

    def _by_model(self, values: Array) -> Array:
        """For each cut, the sum over its model's cuts; zero for a constraint."""
        members = (jnp.arange(self.models, dtype=jnp.int32)[:, None] == self.cuts.models[None]).astype(
            values.dtype
        )
        return dot(members.T, dot(members, values))


@functools.partial(jax.jit, static_argnums=1)
def _ask_anew(function: Penalized, models: int, points: Array, cuts: Support) -> Cut:
    assert cuts.primals is not None
    piece = functools.partial(function.piece, models)
    return jax.vmap(piece)(points, cuts.models, cuts.slopes, cuts.primals)


def _best(cuts: Support, ranks: Array, count: int) -> Support:
    """The cuts of highest rank. Copies of the first, with no weight, stand in for those of negative rank."""
    ranks, order = jax.lax.top_k(ranks, min(count, len(ranks)))
    cuts = jax.tree.map(lambda part: part[jnp.where(ranks >= 0, order, order[0])], cuts)
    return cuts.replace(weights=jnp.where(ranks >= 0, cuts.weights, 0), original=ranks >= 0)
