"""The columns with positive weight, and orthogonal factors of their rows that are updated, never rebuilt."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxndo._src.qp.program import Program
from jaxndo._src.qp.weights import Weights, move_entry
from jaxndo._src.utils.numerics import dot, entry, min_and_argmin, put


class Face(Weights):
    """Feasible weights, with a basis of the changes that keep them on their face.

    A line is a change of the `M` weights, followed by its image `change @ rows`.

    Attributes:
        lines: The first `rank` span the changes of the members' weights that keep every sum, and have
            orthonormal images; the others are zero. No triangular shape is kept, so every update is a
            rank-one one. Within a pivot, the last line in use may be flat: its image is zero.
        rank: How many lines are in use.
    """

    lines: Array
    rank: Array

    @classmethod
    def empty(cls, columns: int, size: int, groups: int, dtype: Any) -> Self:
        """No weight anywhere, for `columns` rows of length `size`."""
        return cls(
            weights=jnp.zeros(columns, dtype),
            members=jnp.zeros(columns, bool),
            anchors=jnp.full(groups, -1, jnp.int32),
            lines=jnp.zeros((min(size + 1, columns), columns + size), dtype),
            rank=jnp.zeros((), jnp.int32),
        )

    @property
    def most_lines(self) -> int:
        return len(self.lines)

    @property
    def slots(self) -> Array:
        """The index of each line."""
        return lax.iota(jnp.int32, len(self.lines))

    @property
    def is_full(self) -> Array:
        """Whether the images span the whole space."""
        return self.rank >= self.lines.shape[1] - self.weights.size

    def newton_change(self, gradient: Array) -> Array:
        changes = self.lines[:, : self.weights.size]
        return -dot(dot(changes, gradient), changes)

    def forget(self, condition: Array) -> Self:
        return self.replace(
            members=jnp.where(condition, self.anchored, self.members),
            lines=jnp.where(condition, 0, self.lines),
            rank=jnp.where(condition, 0, self.rank),
        )

    def receive(self, column: Array, group: Array) -> Self:
        return self.anchor(column, group)

    def halves(self, line: Array) -> tuple[Array, Array]:
        """A line's change of weights, and its image."""
        return line[: self.weights.size], line[self.weights.size :]

    def slopes(self, gradient: Array) -> Array:
        """The slope along each line of a function of the weights."""
        return dot(self.lines, jnp.pad(gradient, (0, self.lines.shape[1] - gradient.size)))

    def split(self, line: Array) -> tuple[Array, Array]:
        """The coordinates of a line's image, and the rest of the line. Two passes keep it orthogonal."""
        of_image = self._width >= self.weights.size
        first = dot(self.lines, jnp.where(of_image, line, 0))
        rest = line - dot(first, self.lines)
        second = dot(self.lines, jnp.where(of_image, rest, 0))
        return first + second, rest - dot(second, self.lines)

    def extend(self, column: Array, line: Array, condition: Array) -> Self:
        """If `condition` holds, make `column` a member, with the line that raises it."""
        # Past the end, both the read and the write fall on the last line, which is then left as it is.
        old = entry(self.lines, self.rank) if len(self.lines) == self.weights.size else 0
        return self.replace(
            members=self.members | (condition & (self.columns == column)),
            lines=put(self.lines, self.rank, jnp.where(condition, line, old)),
            rank=self.rank + condition.astype(jnp.int32),
        )

    def changes_of(self, column: Array) -> Array:
        """How a column's weight changes along each line."""
        return entry(self.lines, column, axis=1)

    def drop(
        self, column: Array, changes: Array, groups: Array, flat: Array, slopes: Array
    ) -> tuple[Self, Array]:
        """Take out a member. `flat` says whether the last line is; the lines' `slopes` are carried along.

        The caller reads its `changes_of` before any branch, or XLA would copy the lines to update them.
        """
        heaviest = min_and_argmin(jnp.where(self.peers(column, groups), -self.weights, jnp.inf))[1]
        face, slopes = self._restrict(changes, flat, slopes)
        return face.replace(
            members=self.members & (self.columns != column),
            anchors=jnp.where(self.anchors == column, heaviest, self.anchors),
            lines=jnp.where((self._width == column)[None], 0, face.lines),
        ), slopes

    def merge(self, program: Program, kept: Array, freed: Array, share: Array) -> Self:
        face = self.forget(~(self.members[kept] & self.members[freed]))
        normal = share * face.lines[:, kept] - (1 - share) * face.lines[:, freed]
        face = face._restrict(normal, jnp.zeros((), bool), normal)[0]
        return face.replace(lines=move_entry(face.lines, kept, freed)).move_weight(kept, freed)

    @property
    def _width(self) -> Array:
        return lax.iota(jnp.int32, self.lines.shape[1])

    def _restrict(self, normal: Array, flat: Array, slopes: Array) -> tuple[Self, Array]:
        """Keep the combinations of lines that are orthogonal to `normal`.

        A Householder reflection turns the others into the last line. If that is flat, it is added to the
        rest instead, which leaves their images as they are.
        """
        # XLA repeats a product in every operation that uses it, but computes a quotient once.
        largest = -min_and_argmin(-jnp.abs(normal))[0]
        normal, last = normal / jnp.where(largest > 0, largest, 1), self.slots == self.rank - 1
        corner, length = entry(normal, self.rank - 1), jnp.sqrt(dot(normal, normal))
        reflector = jnp.where(last, normal + jnp.where(corner < 0, -length, length), normal)
        taken = jnp.where(flat, last.astype(normal.dtype), reflector)
        divisor = jnp.where(flat, corner, length * (length + jnp.abs(corner)))
        parts = normal / jnp.where(divisor == 0, jnp.inf, divisor)
        lines = jnp.where(last[:, None], 0, self.lines - parts[:, None] * dot(taken, self.lines)[None])
        slopes = jnp.where(last, 0, slopes - dot(taken, slopes) * parts)
        return self.replace(lines=lines, rank=jnp.maximum(self.rank - 1, 0)), slopes
