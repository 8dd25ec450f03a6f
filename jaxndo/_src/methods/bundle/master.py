"""The master problem of every bundle method.

    minimize  model(y) + <tilt, y> + |(y - center) / scale|^2 / (2 * step)
    over y in the domain, with model(y) <= center_value - depth if there is a level.

It is solved in the dual, from the last weights. The point and the aggregate cut are computed from the
weights, so an inexact solution may cost oracle calls, but the bounds stay valid.
"""

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Context
from jaxndo._src.domains import Box, Simplex
from jaxndo._src.methods.bundle.aggregate import TRACKING_ERROR, Master
from jaxndo._src.methods.bundle.cuts import Bundle
from jaxndo._src.methods.bundle.rounding import slope_terms
from jaxndo._src.methods.bundle.wide import solve_wide
from jaxndo._src.qp.program import FREE, LEVEL
from jaxndo._src.qp.solve import resume
from jaxndo._src.qp.weights import Search, Weights
from jaxndo._src.utils.numerics import divide, dot, epsilon, norm, select

MIN_PIVOT_LIMIT, PIVOTS_PER_LINE, PIVOTS_PER_MODEL = 50, 10, 4
"""The limit on the pivots for one master problem. It is there to end a cycle, which rounding can cause."""
PIVOTS_PER_REFACTORING = 8
"""What a new factorization counts against that limit."""
FAITHFUL_ERRORS = 32
"""The solver's combination of the rows is used if it is within this many rounding errors of the weights'."""
MAX_DRIFT, MAX_RELATIVE_DRIFT = 1e3, 1e-3
"""Beyond the first many times that, plus the second part of its length, the factors are made anew."""
MIN_PUSH = 256
"""In rounding errors of the point: a projection that moves it less gives no usable normal."""
MAX_SHORTFALL = 0.2
"""Projections end once the model at the point falls short of the predicted descent by less than this part."""
MAX_PROJECTIONS = 30
FARTHEST_POWER = 0.4
"""No point is projected from farther away than this power of the largest number."""


def solve_master(
    bundle: Bundle,
    context: Context,
    step: Array,
    *,
    depth: Array | None = None,
    tilt: Array | None = None,
    slack: float = 1e-3,
    rough: Array | bool = False,
) -> tuple[Bundle, Master]:
    """Work on the master problem. In lockstep, or on a domain known by projection, it may take several calls.

    Args:
        bundle: It must have a level column if `depth` is given.
        context: The driver's.
        step: The step size, in units of the function's value.
        depth: How far the level lies below the center's value.
        tilt: The slope of a linear term that is added to the model. It cannot be combined with a level.
        slack: A cut stays out unless it removes this part of the predicted descent.
        rough: Whether the point is of use even if the fixed number of pivots in lockstep did not suffice.
    """
    program = bundle.program(step, depth, slack)
    offset = 0 if tilt is None else tilt * bundle.scale
    combination = dot(bundle.face.weights, bundle.rows) + offset
    limit = MIN_PIVOT_LIMIT + PIVOTS_PER_LINE * bundle.face.most_lines
    limit += PIVOTS_PER_MODEL * bundle.center_values.size
    if bundle.is_wide and tilt is None and isinstance(context.domain, Box):
        search, keeps_bounds = solve_wide(bundle, context, program, limit)
        bundle = bundle.replace(projections=jnp.where(keeps_bounds, MAX_PROJECTIONS, bundle.projections))
        on_face = search.face.members | (search.face.weights > 0)
    else:
        search = resume(program, bundle.face, combination, limit, ~(rough & _can_wait(bundle, context)))
        on_face = None
    pivots = bundle.pivots + search.pivots

    search = _with_finite_weights(search)
    empty = search.unbounded & program.falls_along(search.ray)
    has_models = jnp.any((search.ray > 0) & (bundle.groups >= 0))
    weights, total = bundle.convex(_with_every_model(bundle, search.face))
    proof = (
        jnp.where(empty & has_models, bundle.convex(search.ray)[0], weights) if bundle.has_level else weights
    )
    row, error = bundle.aggregate(proof)
    row += offset

    # The solver's own combination suits the active rows best, but counts only if the weights bear it out.
    tracked = search.combination / total
    terms = dot(proof, bundle.norms) + (0 if tilt is None else norm(tilt * bundle.scale))
    rounding = FAITHFUL_ERRORS * epsilon(step) * terms
    faithful = norm(tracked - row) <= rounding
    drifted = ~empty & ~(norm(tracked - row) <= MAX_DRIFT * rounding + MAX_RELATIVE_DRIFT * norm(row))
    # Each entry is held to its own terms: a gentle variable's slope would vanish in a steep one's rounding.
    leeway = TRACKING_ERROR * epsilon(step) * (slope_terms(proof, bundle.rows) + jnp.abs(offset))
    row = jnp.where(faithful, jnp.clip(tracked, row - leeway, row + leeway), row)
    face = search.face.replace(weights=weights)
    if bundle.has_level:
        # The sums follow the level's weight, and after a drift both start anew.
        anew = jnp.where(bundle.groups == LEVEL, 0, weights)
        face = face.replace(weights=jnp.where(drifted, anew, search.face.weights))
    face = context.when(drifted, lambda face: face.forget(drifted), face)

    spent = pivots >= limit
    ready = (search.done & ~drifted) | spent
    pivots += PIVOTS_PER_REFACTORING * drifted.astype(jnp.int32)
    bundle = bundle.replace(face=face, pivots=jnp.where(ready, 1, pivots))
    step = step * total if bundle.has_level else step
    master = Master(
        point=bundle.center - step * jnp.where(drifted, row, tracked) * bundle.scale,
        row=row,
        error=error,
        descent=error + step * dot(row, row),
        weights=proof,
        step=step,
        ready=ready,
        empty=empty,
        infeasible=empty & ~has_models,
    )
    if bundle.by_projection:
        bundle, master = _project(bundle, context, master, offset, depth)
    else:
        active = (face.members if on_face is None else on_face)[bundle.domain_columns]
        master = master.replace(point=context.domain.settle(master.point, active, bundle.center))
    # A model may have no cut yet, or have lost its weights to overflow. That would pass for a flat cut.
    is_cut = jnp.sum(jnp.where(bundle.groups >= 0, proof, 0)) > bundle.center_values.size - 0.5
    return bundle, master.replace(error=jnp.where(is_cut, master.error, jnp.inf))


def _with_finite_weights(search: Search) -> Search:
    """After an overflow each model starts anew from one cut. That counts as a drift of the factors."""
    face, finite = search.face, jnp.isfinite(jnp.sum(search.face.weights) + jnp.sum(search.combination))
    weights = jnp.where(finite, face.weights, face.anchored.astype(face.weights.dtype))
    combination = jnp.where(finite, search.combination, jnp.nan)
    return search.replace(
        face=face.replace(weights=weights), combination=combination, unbounded=search.unbounded & finite
    )


def _can_wait(bundle: Bundle, context: Context) -> Array:
    """The columns that a trial point may violate: cuts, and rows that a cheap projection restores."""
    of_domain = (bundle.face.columns >= bundle.capacity) & (bundle.groups == FREE)
    return (bundle.groups >= 0) | (of_domain & isinstance(context.domain, Box | Simplex))


def _with_every_model(bundle: Bundle, face: Weights) -> Array:
    """The face's weights. A model that lost its own in a vast level weight's rounding gets its anchor."""
    if not bundle.has_level:
        return face.weights
    lost = ~jnp.any(bundle.model_mask() & (face.weights > 0)[None], axis=1)
    return jnp.where(bundle.of_model(jnp.where(lost, face.anchors, -1), -1) == face.columns, 1, face.weights)


def _project(
    bundle: Bundle, context: Context, master: Master, offset: Array | int, depth: Array | None
) -> tuple[Bundle, Master]:
    """Find the domain's best normal for the models' weights by a projection, and keep it as a constraint.

    This alternates between the two halves of the dual, as in Kiwiel's alternating linearization, but keeps
    the old normals too. It ends when the model at the point bears out most of the predicted descent,
    and of the level's depth: the projection may take back nearly all of a step, and of its prediction.
    """
    domain, scale, step = context.domain, bundle.scale, master.step
    old_normal, old_slack = bundle.aggregate(jnp.where(bundle.from_domain, master.weights, 0))
    row, error = master.row - old_normal, master.error - old_slack
    # A level set that nearly vanishes makes the step vast, and a projection squares it.
    farthest = float(jnp.finfo(step.dtype).max) ** FARTHEST_POWER
    step = jnp.minimum(step, divide(farthest, jnp.max(jnp.abs(row * scale)), jnp.inf))
    outside = bundle.center - step * row * scale
    point = domain.project(outside)
    move, push = (point - bundle.center) / scale, (outside - point) / scale

    # The projection's rounding tilts the normal of a short push. Entries that it left alone carry none.
    moved = lambda vector: norm(jnp.where(push != 0, vector / scale, 0))
    rounding = 0 if isinstance(domain, Box) else epsilon(step) * moved(point)
    pushed = norm(push) > MIN_PUSH * rounding
    normal = jnp.where(pushed, push / step, 0)
    slack = dot(normal, move) + jnp.where(pushed, rounding / step * moved(bundle.center), 0)
    descent = error - dot(row, move)
    promised = descent if depth is None else jnp.maximum(descent, depth)
    modelled = -bundle.model_change(point) - jnp.sum(offset * move)
    borne_out = modelled >= promised - MAX_SHORTFALL * jnp.abs(promised)

    def keep_normal(bundle: Bundle) -> Bundle:
        length = norm(normal)
        return bundle.with_normal(context, divide(normal, length), divide(slack, length), point)

    again = master.ready & ~master.empty & pushed & ~borne_out & (bundle.projections < MAX_PROJECTIONS)
    bundle = context.when(again, keep_normal, bundle)
    bundle = bundle.replace(
        projections=jnp.where(master.ready & ~again, 0, bundle.projections + again.astype(jnp.int32))
    )
    sharpened = master.replace(
        row=row + normal, error=error + slack, descent=descent, ready=master.ready & ~again
    )
    return bundle, select(master.empty, master, sharpened).replace(point=point)
