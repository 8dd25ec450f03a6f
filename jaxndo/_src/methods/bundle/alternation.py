"""The two subproblems of the alternating linearization method, and one round between them.

Together they minimize `simple + model + |x - center|^2 / (2 step)`. Weights on the cuts make the model
linear, which leaves the simple term's subproblem. Its solution makes the simple term linear, or quadratic,
which leaves a program in the weights. Any weights give a valid cut, so errors here only cost oracle calls.
"""

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Context
from jaxndo._src.domains import Box, Domain
from jaxndo._src.methods.bundle.aggregate import Master
from jaxndo._src.methods.bundle.cuts import Bundle
from jaxndo._src.qp.program import Program
from jaxndo._src.qp.solve import solve_anew
from jaxndo._src.qp.weights import Weights
from jaxndo._src.simple.base import Simple, Subproblem, Tangent
from jaxndo._src.utils.numerics import ROUNDING_ERRORS, divide, dot, epsilon, norm, select
from jaxndo._src.utils.pytree import Pytree

MAX_SEARCH_STEPS = 30
SEARCH_STEPS_IN_LOCKSTEP = 3
FLAT_ENOUGH = 0.2
"""A line search ends once its slope has shrunk to this part."""
MIN_SECANT, MAX_SECANT = 0.1, 0.9
"""The secant's root is kept within these parts of the bracket, so that each trial shrinks it."""
MAX_TILT_POWER = 0.33
"""A normal of the domain is kept if rounding tilts it by less than this power of the precision."""


class LineSearch(Pytree):
    """A search for the share of a change in the weights at which the dual objective stops falling.

    Attributes:
        share: The last one tried.
        tangent: The simple term's solution there.
        low: A share at which the objective falls, with the slope `slope_at_low`.
        high: One at which it rises, with the slope `slope_at_high`.
        done: Whether the last share will do.
    """

    share: Array
    tangent: Tangent
    low: Array
    slope_at_low: Array
    high: Array
    slope_at_high: Array
    done: Array


class Alternation(Pytree):
    """The data of both subproblems.

    Attributes:
        domain: The part of the solve's domain that the simple subproblem takes care of.
        bundle: The oracle's cuts, and constraints for any other part.
        step: The step size, in the bundle's scale.
    """

    simple: Simple
    domain: Domain
    bundle: Bundle
    step: Array

    def round(self, context: Context, guess: Array, *, second_order: bool) -> tuple[Bundle, Tangent]:
        """Better weights, and the simple term's solution for them. `guess` is its last slope."""
        bundle, weights = self.bundle, self.bundle.face.weights
        means = dot(jnp.where(bundle.model_mask(), weights[None], 0), bundle.rows)
        slope = dot(weights, bundle.rows) / bundle.scale
        subproblem = self._subproblem(slope, guess)
        tangent = self.simple.solve(subproblem)

        # Each model's weights keep their sum, so only the rows' differences from its mean matter.
        means = means if bundle.center_values.size == 1 else means[bundle.groups]
        spread = bundle.rows - jnp.where((bundle.groups >= 0)[:, None], means, 0)
        drops = -bundle.heights(tangent.point)
        rows = self._hessian_root(spread, subproblem, tangent, second_order)
        face, change = _reweigh(bundle, rows, drops, self.step)

        level = bundle.of_model(drops[face.anchors])
        rate = jnp.sum(jnp.where(change == 0, 0, change * (drops - level)))
        # A part of the change leaves weight on the old cuts too, and the store has room for only so many.
        held, models = jnp.sum((weights > 0) | face.members), bundle.center_values.size
        rate = jnp.where(held > max(slope.size + models, bundle.capacity - models - 2), 0, rate)
        search = self._search(context, slope, tangent, dot(change, spread) / bundle.scale, rate)
        weights = bundle.convex(jnp.maximum(weights + search.share * change, 0))[0]
        face = face.replace(weights=weights, members=face.members | (weights > 0))
        return bundle.replace(face=face), search.tangent

    def master(self, tangent: Tangent, center_value: Array) -> Master:
        """The aggregate cut of both parts, for the bundle's weights and the solution that goes with them."""
        bundle, eps = self.bundle, epsilon(self.step)
        row, error = bundle.aggregate(bundle.face.weights)
        move, change = tangent.point - bundle.center, center_value - bundle.center_value - tangent.value
        error += change + dot(tangent.slope, move) + eps * dot(jnp.abs(tangent.slope), jnp.abs(move))
        row += tangent.slope * bundle.scale
        # A step that is lost in the center's rounding must not pass for a flat cut.
        slope_rounding, value_rounding = self.rounding()
        row += jnp.where(row < 0, -slope_rounding, slope_rounding)
        error += value_rounding
        no = jnp.zeros((), bool)
        return Master(
            point=tangent.point,
            row=row,
            error=error,
            descent=error + self.step * dot(row, row),
            weights=bundle.face.weights,
            step=self.step,
            ready=~no,
            empty=no,
            infeasible=no,
        )

    def rounding(self) -> tuple[Array | float, Array | float]:
        """In the slope and value of a cut that is read from a step. A longer step has less."""
        if self.simple.exact_slopes and isinstance(self.domain, Box):
            return 0.0, 0.0
        center = jnp.abs(self.bundle.center) / self.bundle.scale
        in_slope = 2 * epsilon(center) * center / self.step
        return in_slope, dot(in_slope, center)

    def _subproblem(self, slope: Array, guess: Array) -> Subproblem:
        """The simple term's, with the model replaced by a cut of that slope."""
        center, scale = self.bundle.center, self.bundle.scale
        step = self.step * (scale if allows_uneven_scales(self.simple, self.domain) else scale[0]) ** 2
        return Subproblem(self.domain, center - step * slope, step, center, guess)

    def _hessian_root(self, spread: Array, subproblem: Subproblem, at: Tangent, second_order: bool) -> Array:
        """Rows whose Gram matrix is about `spread @ J @ spread.T`, with `J` the derivative of the prox."""
        cuts, size = spread.shape

        def respond(changes: Array) -> Array:
            if not second_order:
                return changes
            response = self.simple.respond(subproblem, at, changes)
            return jnp.where(jnp.isfinite(response), response, changes) + epsilon(changes) ** 0.5 * changes

        if not second_order or allows_uneven_scales(self.simple, self.domain):
            rows = spread * jnp.sqrt(respond(jnp.ones_like(spread[:1])))
            return rows if size <= cuts else _root(dot(rows, rows.T))
        if size <= cuts:
            return dot(spread, _root(respond(jnp.eye(size, dtype=spread.dtype))))
        return _root(dot(spread, respond(spread).T))

    def _search(self, context: Context, slope: Array, start: Tangent, turn: Array, rate: Array) -> LineSearch:
        """How much of the change in the weights to take. It adds `turn` to the slope.

        The dual objective is convex along the change, and falls at `rate` to begin with. The whole change is
        too much only if the simple term's curvature changes on the way.
        """

        def attempt(count: Array, last: LineSearch) -> LineSearch:
            first = count == 0
            root = divide(-last.slope_at_low, last.slope_at_high - last.slope_at_low)
            secant = jnp.clip(root, MIN_SECANT, MAX_SECANT)
            share = jnp.where(first, 1, last.low + secant * (last.high - last.low))
            tangent = self.simple.solve(self._subproblem(slope + share * turn, last.tangent.slope))
            here = rate - dot(turn, tangent.point - start.point)
            steep = jnp.where(first, here, jnp.abs(here)) > -FLAT_ENOUGH * rate
            tried = last.replace(share=share, tangent=tangent, done=~steep | (rate >= 0))
            falling = tried.replace(low=share, slope_at_low=here)
            rising = tried.replace(high=share, slope_at_high=here)
            return select(here < 0, falling, rising)

        zero = jnp.zeros_like(rate)
        search = LineSearch(
            share=zero,
            tangent=start,
            low=zero,
            slope_at_low=rate,
            high=jnp.ones_like(zero),
            slope_at_high=zero,
            done=jnp.zeros((), bool),
        )
        return context.repeat_until(
            lambda search: search.done,
            attempt,
            search,
            max_steps=MAX_SEARCH_STEPS,
            steps_in_lockstep=SEARCH_STEPS_IN_LOCKSTEP,
        )


def allows_uneven_scales(simple: Simple, domain: Domain) -> bool:
    """Whether each variable may have a step size of its own."""
    return simple.separable and isinstance(domain, Box)


def into_domain(bundle: Bundle, context: Context, point: Array) -> tuple[Bundle, Array]:
    """A point of a domain that the bundle keeps as constraints. A projection adds its normal to those."""
    if not bundle.by_projection:
        active = bundle.face.weights[bundle.domain_columns] > 0
        return bundle, context.domain.settle(point, active, bundle.center)
    inside = context.domain.project(point)
    push = (point - inside) / bundle.scale
    rounding = ROUNDING_ERRORS * epsilon(point) * norm(point / bundle.scale)
    normal, move = divide(push, norm(push)), (inside - bundle.center) / bundle.scale
    # Rounding tilts the normal of a short push.
    slack = dot(normal, move) + rounding * (1 + divide(norm(move), norm(push)))
    keep = lambda bundle: bundle.with_normal(context, normal, slack, inside)
    is_sharp = epsilon(point) ** MAX_TILT_POWER * norm(push) > rounding
    return context.when(is_sharp, keep, bundle), inside


def _root(matrix: Array) -> Array:
    """Cholesky's factor of a matrix that may be singular, and whose rows differ much in size."""
    lengths = jnp.sqrt(jnp.maximum(jnp.diag(matrix), 0))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    scaled = divide(matrix, lengths[:, None] * lengths[None])
    lower = jnp.linalg.cholesky(scaled + ROUNDING_ERRORS * len(matrix) * epsilon(matrix) * identity)
    return lengths[:, None] * jnp.where(jnp.isfinite(lower), lower, identity)


def _reweigh(bundle: Bundle, rows: Array, gradient: Array, step: Array) -> tuple[Weights, Array]:
    """Minimize `gradient @ change + step / 2 * |change @ rows|^2` over the feasible changes of the weights.

    Returns the new weights and that change. The rows differ in every round, so no factors are kept.
    """
    program, old = Program(rows, norm(rows), gradient, bundle.groups, step), bundle.face
    face = solve_anew(program, old, origin=jnp.zeros_like(rows[0]))
    # A long step magnifies the weights' rounding, so one more Newton step restores the digits that they lost.
    change = face.weights - old.weights
    residual = jnp.where(face.members, gradient / step + dot(rows, dot(change, rows)), 0)
    correction = face.newton_change(residual)
    change += jnp.where(jnp.all(face.weights + correction >= 0), correction, 0)
    new = old.replace(weights=face.weights, members=face.members, anchors=face.anchors)
    # Nearly dependent rows can cost a model all its weight, which would pass for a flat cut.
    keeps_sums = jnp.all(jnp.abs(bundle.model_sums(change)) < 0.5)
    return select(keeps_sums, (new, change), (old, jnp.zeros_like(change)))
