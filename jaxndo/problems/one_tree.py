"""Held and Karp's bound on the length of a travelling salesman's tour."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

import jaxndo
from jaxndo._src.utils.numerics import dot, norm
from jaxndo.problems.problem import ArrayData, Problem, as_floats, generator, origin


def held_karp(distances: ArrayData) -> Problem:
    """Maximize the 1-tree bound over a penalty for each city.

    The maximum is the value of the subtour linear program. Every value on the way bounds the shortest tour
    from below.

    Args:
        distances: A symmetric matrix, for three cities or more. Its diagonal is not used.
    """
    matrix = as_floats(distances)
    if matrix.ndim != 2 or not 3 <= matrix.shape[0] == matrix.shape[1]:
        raise ValueError(
            f"distances must be a square matrix for 3 cities or more, not of shape {matrix.shape}"
        )
    return Problem(jaxndo.Oracle(one_tree_bound), origin(len(matrix), distances), (matrix,), maximize=True)


def held_karp_domain(distances: ArrayData) -> "jaxndo.Box":
    """A box that holds optimal penalties. As the `domain` of `held_karp`, it lets a solve prove its gap.

    If one city's penalty exceeds another's by more than their distances to any city differ, the first is a
    leaf of every shortest spanning tree, and nothing is lost by lowering it. Adding a constant to all
    penalties changes nothing either, so they can be measured from a central city's.

    Example:
        >>> distances = random_distances(jax.random.key(0), 20)
        >>> bool(held_karp(distances).solve(domain=held_karp_domain(distances), rtol=1e-3).upper < 5)
        True
    """
    matrix = np.array(distances, float)
    np.fill_diagonal(matrix, 0)
    # The first city is outside the spanning tree.
    central = 1 + np.argmin(matrix[1:].sum(axis=1))
    with np.errstate(invalid="ignore"):  # an edge that both cities lack does not count
        matrix -= matrix[central].copy()
    reach = np.fmax.reduce(np.abs(matrix, out=matrix), axis=1)
    # To hold a few penalties near zero would make all the others move instead.
    reach = np.maximum(reach, reach.mean())
    return jaxndo.Box(-reach, reach)


def one_tree_bound(penalties: Array, distances: Array) -> tuple[Array, Array]:
    """The bound at the given penalties, and its supergradient: each city's degree in the 1-tree, less 2."""
    tails, heads = shortest_one_tree(*lax.stop_gradient((penalties, distances)))
    excess = jnp.full_like(penalties, -2).at[jnp.concatenate([tails, heads])].add(1)
    return jnp.sum(distances[tails, heads]) + dot(penalties, excess), excess


def shortest_one_tree(penalties: Array, distances: Array) -> tuple[Array, Array]:
    """The ends of the edges of a shortest 1-tree, when each edge also pays the penalties of its ends.

    A 1-tree is a spanning tree of all cities but the first, found here by Prim's algorithm, and two edges
    from the first city.
    """
    cities = jnp.arange(len(penalties), dtype=jnp.int32)
    open_penalties = penalties.at[0].set(jnp.inf)  # infinite for the cities that take no further edge

    def attach(_: Array, tree: tuple[Array, ...]) -> tuple[Array, ...]:
        newest, open_penalties, reach, parents = tree
        open_penalties = open_penalties.at[newest].set(jnp.inf)
        through_newest = distances[newest] + open_penalties + penalties[newest]
        closer = through_newest < reach
        reach = jnp.where(cities == newest, jnp.inf, jnp.where(closer, through_newest, reach))
        return _position_of_least(reach), open_penalties, reach, jnp.where(closer, newest, parents)

    start = (cities[1], open_penalties, jnp.full_like(penalties, jnp.inf), jnp.zeros_like(cities))
    *_, parents = lax.fori_loop(0, len(cities) - 2, attach, start)

    from_first = distances[0] + open_penalties
    nearest = _position_of_least(from_first)
    second_nearest = _position_of_least(from_first.at[nearest].set(jnp.inf))
    # Neither the first city nor the tree's root has a parent, so their places hold the two further edges.
    return cities.at[1].set(0), parents.at[0].set(nearest).at[1].set(second_nearest)


def _position_of_least(values: Array) -> Array:
    """`jnp.argmin` without its rules for ties and NaN, which would triple the time of Prim's algorithm."""

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        less = b[0] < a[0]
        return lax.select(less, b[0], a[0]), lax.select(less, b[1], a[1])

    positions = jnp.arange(len(values), dtype=jnp.int32)
    return lax.reduce((values, positions), (jnp.array(jnp.inf, values.dtype), jnp.int32(0)), lesser, (0,))[1]


@generator
def random_distances(key: Array, cities: int = 50, dtype: DTypeLike = float) -> Array:
    """The distances between points drawn uniformly from the unit square."""
    points = jax.random.uniform(key, (cities, 2), dtype)
    return norm(points[:, None] - points[None])
