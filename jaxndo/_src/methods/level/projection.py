"""The master problem as the level methods use it, and the bounds that its weights give."""

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Context
from jaxndo._src.methods.bundle.aggregate import Master
from jaxndo._src.methods.bundle.cuts import Bundle
from jaxndo._src.methods.bundle.master import solve_master
from jaxndo._src.methods.bundle.model import Model
from jaxndo._src.qp.program import LEVEL
from jaxndo._src.utils.numerics import dot, epsilon

MIN_MULTIPLIER = 1.01
"""An active level keeps some weight, and with it its place on the face."""
FLAT = 64
"""A combination of slopes counts as zero within this many rounding errors of its terms."""


def with_multiplier(bundle: Bundle, multiplier: Array) -> Bundle:
    """Scale the weights so that each model's sum to `multiplier`, if the level was active, or else to one.

    They grow without limit as a level set vanishes, and the next solve would inherit their rounding.
    """
    weights = bundle.face.weights
    total = jnp.where(weights[-1] > 0, jnp.maximum(multiplier, MIN_MULTIPLIER), 1)
    weights = jnp.where(bundle.groups == LEVEL, total - 1, total * bundle.convex(weights)[0])
    return bundle.replace(face=bundle.face.replace(weights=weights))


def cut_lengths(bundle: Bundle) -> Array:
    """The length of each cut's slope in the bundle's metric, and zero for a constraint."""
    return jnp.where(bundle.groups >= 0, bundle.norms, 0)


def solve_with_margin(
    bundle: Bundle, context: Context, step: Array, depth: Array, radius: Array | None, rough: Array
) -> tuple[Bundle, Master]:
    """`solve_master`, for a point that is at least `radius` away from where any cut exceeds the level."""
    if radius is None:
        return solve_master(bundle, context, step, depth=depth, rough=rough)
    margins = radius * cut_lengths(bundle)
    raised = bundle.errors - margins
    after, master = solve_master(bundle.replace(errors=raised), context, step, depth=depth, rough=rough)
    # A normal of the domain may have taken a cut's place, and two cuts may have merged to make room for it.
    changed = after.errors + jnp.where(after.groups >= 0, jnp.max(margins), 0)
    errors = jnp.where(after.errors == raised, bundle.errors, changed)
    margin = dot(master.weights, margins)
    return after.replace(errors=errors), master.replace(
        error=master.error + margin, descent=master.descent + margin
    )


def is_flat(model: Model, master: Master) -> Array:
    """Whether the aggregate slope is zero but for rounding, so that its cut is a bound on any domain."""
    bundle = model.bundle
    terms = dot(master.weights, jnp.abs(bundle.rows)) + model.scaling.slopes * bundle.scale
    terms = jnp.where(terms > 0, terms, jnp.max(terms))
    return jnp.all(jnp.abs(master.row) <= FLAT * epsilon(terms) * terms)
