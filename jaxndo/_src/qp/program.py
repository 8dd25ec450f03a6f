"""The one quadratic program behind every bundle method.

    minimize  curvature / 2 * |weights @ rows|^2 + costs @ weights   over weights >= 0,

where the weights of each group sum to one. Both solvers keep the weights feasible after every pivot, so a
solve may be cut short at any time. They hold one member of each group as its anchor. A column's edge raises
its weight by one, and changes the anchors' so that the sums are kept.
"""

import jax.numpy as jnp
from jax import Array

from jaxndo._src.utils.numerics import entry, epsilon
from jaxndo._src.utils.pytree import Pytree, static

FREE = -1
"""The group of a column whose weight is in no sum: a linear constraint's multiplier."""
LEVEL = -2
"""The group of a column whose weight is added to every group's sum: a level constraint's multiplier."""


class Program(Pytree):
    """The data of the program, for `M` columns.

    Attributes:
        rows: Shape `(M, n)`.
        norms: Their lengths.
        costs: Infinite for a column that is absent.
        groups: Each column's group, from 0, or `FREE`, or `LEVEL`.
        curvature: A positive scalar. The face's factors do not depend on it.
        slack: A group's column stays out unless it gains more than this part of the groups' mean multiplier.
        has_level: Whether any column is a `LEVEL` one.
        is_simplex: Whether all the columns that are present form one group, which saves operations.
        may_be_unbounded: False if the constraints are known to be consistent, which also saves some.
    """

    rows: Array
    norms: Array
    costs: Array
    groups: Array
    curvature: Array
    slack: float = static(default=0.0)
    has_level: bool = static(default=False)
    is_simplex: bool = static(default=False)
    may_be_unbounded: bool = static(default=True)

    @property
    def scaled_costs(self) -> Array:
        """The costs per unit of curvature; zero for a column that is absent."""
        return jnp.where(self.costs < jnp.inf, self.costs, 0) * (1 / self.curvature)

    def along_edges(self, values: Array, at_anchors: Array, sign: int = -1) -> Array:
        """`change @ values` for each column's edge; with `sign=1`, `abs(change) @ values`.

        `values` has an entry or a row for each column, and `at_anchors` has those of the anchors.
        """
        total = values + sign * self.by_column(at_anchors, 0)
        if not self.has_level:
            return total
        of_level = values + jnp.sum(at_anchors, axis=0, keepdims=True)
        return jnp.where(_leading(self.groups == LEVEL, values), of_level, total)

    def share(self, group: Array, groups: int) -> Array:
        """By how much each anchor's weight falls along the edge of a column of `group`."""
        share = (jnp.arange(groups, dtype=jnp.int32) == group).astype(self.rows.dtype)
        return jnp.where(group == LEVEL, -1, share) if self.has_level else share

    def at_anchors(self, anchors: Array, values: Array) -> Array:
        """The value at each group's anchor; zero for a group without one."""
        # One group is the common case, and a slice is much cheaper than a gather.
        found = entry(values, anchors[0])[None] if anchors.size == 1 else values[anchors]
        return found if self.is_simplex else jnp.where(_leading(anchors >= 0, values), found, 0)

    def by_column(self, values: Array, otherwise: int) -> Array:
        """The value of each column's group; one value serves all groups."""
        found = values if len(values) == 1 else values[self.groups]
        return found if self.is_simplex else jnp.where(_leading(self.groups >= 0, values), found, otherwise)

    def falls_along(self, ray: Array) -> Array:
        """Whether a ray's cost is negative beyond rounding. Only then does it prove the primal infeasible."""
        if not self.may_be_unbounded:
            return jnp.zeros((), bool)
        costs = jnp.where(ray > 0, ray * self.costs, 0)
        return jnp.sum(costs) < -64 * epsilon(costs) * jnp.sum(jnp.abs(costs))


def _leading(mask: Array, like: Array) -> Array:
    """A mask over the first axis, shaped to go with `like`."""
    return mask.reshape(-1, *[1] * (like.ndim - 1))
