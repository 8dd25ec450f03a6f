"""Short units for the variables that a box holds at their bounds.

A large box is known to the master problem by the normals of its projections. Each new cut changes the best
normal in every entry at a bound, so many normals are needed, and they take the places of cuts. In short units
those entries hardly count. This is Bertsekas's two-metric projection, with a metric that stays regular.
"""

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Context
from jaxndo._src.domains import Box
from jaxndo._src.methods.bundle.cuts import Bundle
from jaxndo._src.methods.bundle.rounding import slope_terms
from jaxndo._src.utils.numerics import divide, dot

PINNED_UNIT = 1 / 16
"""A variable that should leave its bound still can, and gets its usual unit back at the next review."""
CLEAR_PRESSURE, RESIDUAL_MARGIN = 0.1, 20
"""The aggregate slope must press on the bound with the first part of the cuts' own slopes, or else with the
second many times the part that is left on the free variables. A smaller pressure may soon change its sign."""


def can_pin(bundle: Bundle, context: Context) -> bool:
    """Whether the domain is a box that has no columns in the master problem."""
    return bundle.by_projection and isinstance(context.domain, Box)


def pinned_units(bundle: Bundle, context: Context) -> Array:
    """The factor on each variable's unit of length."""
    weights = jnp.where(bundle.groups >= 0, bundle.face.weights, 0)
    pressure = divide(dot(weights, bundle.rows), slope_terms(weights, bundle.rows))
    lower, upper = context.domain.bounds(bundle.center)
    free = (lower < bundle.center) & (bundle.center < upper)
    residual = divide(jnp.sum(jnp.where(free, jnp.abs(pressure), 0)), jnp.sum(free, dtype=pressure.dtype))
    least = jnp.minimum(CLEAR_PRESSURE, RESIDUAL_MARGIN * residual)
    pinned = ((bundle.center <= lower) & (pressure > least)) | (
        (bundle.center >= upper) & (pressure < -least)
    )
    return jnp.where(pinned, PINNED_UNIT, jnp.ones_like(pressure))
