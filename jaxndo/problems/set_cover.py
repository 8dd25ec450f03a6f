"""Set covering, with the covering rows relaxed. The dual's optimum is the LP bound."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxndo
from jaxndo._src.utils.layout import is_concrete
from jaxndo._src.utils.numerics import divide, dot
from jaxndo._src.utils.sparse import SparseMatrix
from jaxndo.formats.set_cover import SetCover
from jaxndo.problems.problem import Problem, as_floats, origin

PRICE_MARGIN = 0.25
"""The part of the mean limit that is added to each. A price held at its limit leaves its row uncovered."""


def choose_columns(
    prices: Array, costs: Array, matrix: SparseMatrix, demands: Array
) -> tuple[Array, Array, Array]:
    """The subproblem: take every column that costs less than the prices of its rows."""
    chosen = (costs < matrix.T @ prices).astype(costs.dtype)
    return dot(costs, chosen), demands - matrix @ chosen, chosen


def complete_cover(
    prices: Array, chosen: Array, costs: Array, matrix: SparseMatrix, demands: Array
) -> tuple[Array, Array]:
    """The heuristic: add columns greedily by reduced cost, then drop the redundant ones, dearest first.

    Each column that it adds or drops costs about as much as one subproblem.
    """

    def add(chosen: Array) -> tuple[Array, Array]:
        short = (matrix @ chosen < demands).astype(costs.dtype)
        gain = (matrix.T @ short) * (1 - chosen)
        reduced = costs - matrix.T @ (prices * short)
        column = jnp.argmin(divide(jnp.where(reduced > 0, reduced, reduced * gain**2), gain, jnp.inf))
        return column, gain[column] > 0

    def drop(chosen: Array) -> tuple[Array, Array]:
        tight = (matrix @ chosen <= demands).astype(costs.dtype)
        saving = jnp.where(matrix.T @ tight > 0, 0, costs * chosen)
        return jnp.argmax(saving), jnp.max(saving) > 0

    chosen = _flip_all(drop, _flip_all(add, chosen))
    return jnp.where(jnp.all(matrix @ chosen >= demands), dot(costs, chosen), jnp.inf), chosen


def _flip_all(pick: Callable[[Array], tuple[Array, Array]], chosen: Array) -> Array:
    """Flip the column that `pick` names until it finds none, which takes at most one turn for each column."""

    def flip(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, _ = carry
        column, found = pick(chosen)
        return chosen.at[column].set(jnp.where(found, 1 - chosen[column], chosen[column])), found

    return lax.while_loop(lambda carry: carry[1], flip, (chosen, jnp.array(True)))[0]


@partial(jax.jit, static_argnums=3)
def _cheapest_shares(costs: Array, rows: Array, columns: Array, height: int) -> Array:
    """Prices at which no column is worth taking: each row pays the least cost per row of its columns."""
    shares = divide(costs, jnp.zeros_like(costs).at[columns].add(1))
    return jnp.nan_to_num(jax.ops.segment_min(shares[columns], rows, height), posinf=0)


def set_cover_dual(data: SetCover, *, heuristic: bool = False) -> Problem:
    """The dual of a set covering problem, with one price for each row.

    Args:
        data: From `random_set_cover` or `formats.read_set_cover`.
        heuristic: Whether to run `complete_cover` at every call, for an incumbent and a proven gap.

    Example:
        >>> problem = set_cover_dual(random_set_cover(jax.random.key(0), rows=20, columns=60))
        >>> problem.solve().primal.shape
        (60,)
    """
    costs = as_floats(data.costs)
    matrix = SparseMatrix.from_entries(data.rows, data.columns, shape=(len(data.demands), len(costs)))
    dual = jaxndo.Lagrangian(choose_columns, inequality=True, heuristic=complete_cover if heuristic else None)
    args = (costs, matrix, jnp.asarray(data.demands, costs.dtype))
    start = _cheapest_shares(costs, jnp.asarray(data.rows), jnp.asarray(data.columns), len(data.demands))
    if is_concrete(start):  # in the data's own precision, so that the solver warns if x64 is off
        start = origin(len(start), data.costs) + np.asarray(start)
    return Problem(dual, start, args, maximize=True)


def set_cover_domain(data: SetCover) -> "jaxndo.Box":
    """A box that holds optimal prices. As the `domain` of `set_cover_dual`, it lets a solve prove its gap.

    Once a row's price pays for enough columns to cover it, a higher one gains nothing.

    Example:
        >>> data = random_set_cover(jax.random.key(0), rows=20, columns=60)
        >>> bool(set_cover_dual(data).solve(domain=set_cover_domain(data), rtol=1e-3).upper < jnp.inf)
        True
    """
    rows, costs = np.asarray(data.rows), np.asarray(data.costs, float)[np.asarray(data.columns)]
    needed = np.maximum(np.ceil(data.demands), 1).astype(int)
    counts = np.bincount(rows, minlength=len(needed))
    coverable = needed <= counts
    dearest_needed = (np.cumsum(counts) - counts + needed - 1)[coverable]
    enough = np.maximum(costs[np.lexsort((costs, rows))[dearest_needed]], 0)
    limits = np.full(len(needed), np.inf)
    limits[coverable] = enough + PRICE_MARGIN * enough.sum() / len(needed)
    return jaxndo.Box(0, limits)


@partial(jax.jit, static_argnames=("rows", "columns", "density"))
def random_set_cover(key: Array, rows: int = 200, columns: int = 1000, density: float = 0.02) -> SetCover:
    """Whole costs from 1 to 100, and each row covered by the share `density` of the columns, at least two."""
    cost_key, cover_key = jax.random.split(key)
    covers = min(columns, max(2, round(density * columns)))
    _, members = lax.top_k(jax.random.uniform(cover_key, (rows, columns)), covers)
    costs = jax.random.randint(cost_key, (columns,), 1, 101).astype(float)
    return SetCover(costs, jnp.ones(rows), jnp.repeat(jnp.arange(rows), covers), members.ravel())
