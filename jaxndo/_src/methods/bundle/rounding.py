"""Allowances for rounding in the cuts."""

import jax.numpy as jnp
from jax import Array

from jaxndo._src.utils.numerics import ROUNDING_ERRORS, dot, epsilon


def cut_rounding(changes: Array, slopes: Array, step: Array) -> Array:
    """An allowance for the rounding in `changes - slopes @ step`, the oracle's own included."""
    return ROUNDING_ERRORS * epsilon(step) * (jnp.abs(changes) + dot(jnp.abs(slopes), jnp.abs(step)))


def slope_terms(weights: Array, rows: Array) -> Array:
    """The size of what is summed in each entry of `weights @ rows`."""
    return dot(weights, jnp.abs(rows))
