"""The program's solver for one instance: Newton steps on a changing face, with orthogonal factors.

The Hessian is never formed: it is singular in the normal case, and forming it would square its condition
number.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxndo._src.backend.control import when
from jaxndo._src.qp.face import Face
from jaxndo._src.qp.program import FREE, Program
from jaxndo._src.qp.weights import Search
from jaxndo._src.utils.numerics import divide, dot, entry, epsilon, min_and_argmin, norm
from jaxndo._src.utils.pytree import Pytree


class _Course(Pytree):
    """The way to the minimum on a face.

    Attributes:
        newton: Its coordinates along the face's lines.
        entering: The column that was offered last, or -1.
        flat: Whether that column's row depends on the others, so that the objective is linear on its line.
        from_minimum: Whether the weights were at the minimum on the face when it was offered.
        final: Whether nothing is left to gain once the minimum is reached.
    """

    newton: Array
    entering: Array
    flat: Array
    from_minimum: Array
    final: Array


def begin(program: Program, face: Face, combination: Array | None = None) -> Search:
    """Start from a face that fits the program's rows; costs and curvature may have changed."""
    no = jnp.zeros((), bool)
    combination = dot(face.weights, program.rows) if combination is None else combination
    return Search(face, combination, jnp.zeros((), jnp.int32), no, no, no, jnp.zeros_like(face.weights))


def factor(program: Program, face: Face) -> Face:
    """Make members of the loose columns, as far as their rows are independent, and change no weight."""

    def adopt(column: Array, face: Face) -> Face:
        def extend(face: Face) -> Face:
            edge = _edge(program, face, column)
            line = face.split(edge)[1]
            length = norm(face.halves(line)[1])
            independent = (length > epsilon(line) ** 0.5 * norm(face.halves(edge)[1])) & ~face.is_full
            return face.extend(column, divide(line, length), independent)

        return when(face.loose[column], extend, face)

    return lax.fori_loop(jnp.int32(0), jnp.int32(face.weights.size), adopt, face)


def solve(program: Program, search: Search, limit: int | Array) -> Search:
    """Pivot until the program is solved, or about `limit` pivots have been made in all."""

    def improve(search: Search) -> Search:
        search, gradient, candidate = _price(program, search)

        def descend(search: Search) -> Search:
            # Each step but the last drops a member, so their number caps this loop.
            step = lambda carry: _step(program, *carry)
            moving = lambda carry: ~carry[0].settled & (carry[0].pivots < limit)
            return lax.while_loop(moving, step, _admit(program, search, gradient, candidate))[0]

        return when(~search.done, descend, search)

    return lax.while_loop(lambda search: ~search.done & (search.pivots < limit), improve, search)


def _price(program: Program, search: Search) -> tuple[Search, Array, Array]:
    """Find the reduced costs, per unit of curvature, and the column that gains most for its length.

    Without one, it is a member whose reduced cost is not zero yet, or else -1.
    """
    face, present = search.face, program.costs < jnp.inf
    gradient = program.scaled_costs + dot(program.rows, search.combination)
    terms = jnp.abs(program.scaled_costs) + norm(search.combination) * program.norms
    along = lambda values, sign: program.along_edges(values, program.at_anchors(face.anchors, values), sign)
    reduced, threshold = along(gradient, -1), along(4 * epsilon(terms) * terms, 1)
    if program.slack:
        descent = jnp.abs(jnp.mean(program.at_anchors(face.anchors, gradient), keepdims=True))
        threshold += program.by_column(program.slack * descent, 0)
    gains = reduced / (along(program.norms, 1) + _tiny(gradient))
    scores = jnp.where(
        face.members,
        jnp.where(jnp.abs(reduced) > 16 * threshold, 1, jnp.inf),
        jnp.where(face.weights > 0, -jnp.inf, jnp.where(present & (reduced < -threshold), gains, jnp.inf)),
    )
    candidate = min_and_argmin(scores)[1]
    return search.replace(done=search.done | (search.settled & (candidate < 0))), reduced, candidate


def _admit(program: Program, search: Search, gradient: Array, column: Array) -> tuple[Search, _Course]:
    """Widen the face by `column` if that helps, and set the course."""
    face, eps = search.face, epsilon(gradient)
    edge = _edge(program, face, column)
    within, line = face.split(edge)
    remainder, size = face.halves(line)[1], norm(face.halves(edge)[1])
    length, newton = norm(remainder), -face.slopes(gradient)
    slope = entry(gradient, column) + dot(within, newton)

    # A slope within rounding must not start a step that has no natural end.
    cost = jnp.abs(entry(program.costs, column)) / program.curvature
    helps = (slope < -4 * eps * (cost + norm(search.combination) * size)) | (entry(face.weights, column) > 0)
    wanted = (column >= 0) & ~entry(face.members, column) & helps
    flat = wanted & ((length <= 8 * eps * size) | face.is_full)

    def flatten(line: Array) -> Array:
        # Nor must a change that is only rounding end one.
        units = jnp.maximum(program.norms, jnp.where(program.groups == FREE, 0, size))
        sizes = jnp.abs(face.halves(line)[0]) * units
        real = (sizes >= -64 * eps * min_and_argmin(-sizes)[0]) | (face.columns == column)
        return jnp.where(jnp.pad(real, (0, remainder.size)), line, 0)

    scale = jnp.where(flat, 1, jnp.where(wanted, divide(1, length), 0))
    newton += jnp.where(wanted, -slope * scale, 0) * (face.slots == face.rank).astype(newton.dtype)
    face = face.extend(column, when(flat, flatten, scale * line, lockstep=False), wanted)
    no = jnp.zeros((), bool)
    course = _Course(
        newton=newton, entering=column, flat=flat, from_minimum=search.settled, final=search.settled & ~wanted
    )
    return search.replace(face=face, settled=no, done=no), course


def _step(program: Program, search: Search, course: _Course) -> tuple[Search, _Course]:
    """Follow the course as far as the weights stay nonnegative, and drop the one that reaches zero."""
    face, flat, newton = search.face, course.flat, course.newton
    along_last = jnp.where(face.slots == face.rank - 1, jnp.where(newton > 0, 1, -1), 0).astype(newton.dtype)
    change, shift = face.halves(dot(jnp.where(flat, along_last, newton), face.lines))
    # Infinite where a weight does not fall. A test of the sign would cost a CPU a missed branch for each.
    room, blocker = min_and_argmin(2 * (face.weights + _tiny(change)) / (jnp.abs(change) - change))
    blocked = room < jnp.where(flat, jnp.inf, 1)
    if not program.is_simplex:
        # The only member of a group can seem to fall by rounding alone.
        blocked &= (entry(program.groups, blocker) < 0) | jnp.any(face.peers(blocker, program.groups))
    unbounded, settled = flat & ~blocked, ~blocked
    if not program.is_simplex:
        # Away from the minimum, rounding can offer a ray that gains nothing: an equality's two sides.
        settled &= ~unbounded | course.from_minimum | program.falls_along(jnp.maximum(change, 0))
        unbounded &= settled
    step = jnp.where(blocked, room, jnp.where(flat, 0, 1))

    weights = jnp.where(blocked & (face.columns == blocker), 0, jnp.maximum(face.weights + step * change, 0))
    leaving = jnp.where(blocked, blocker, course.entering)
    normal = face.changes_of(leaving)
    drop = lambda carry: carry[0].drop(leaving, normal, program.groups, flat, carry[1])
    carry = face.replace(weights=weights), jnp.where(flat, 1, 1 - step) * newton
    face, newton = when(blocked | flat, drop, carry)
    has_ray = program.may_be_unbounded and not program.is_simplex
    search = Search(
        face=face,
        combination=search.combination + step * shift,
        pivots=search.pivots + 1,
        settled=settled,
        done=unbounded | (course.final & ~blocked),
        unbounded=unbounded,
        ray=jnp.where(unbounded, jnp.maximum(change, 0), 0) if has_ray else search.ray,
    )
    no = jnp.zeros((), bool)
    return search, course.replace(newton=newton, flat=no, final=no)


def _edge(program: Program, face: Face, column: Array) -> Array:
    """The line that raises `column` and lowers the anchors, so that the sums are kept."""
    share = program.share(entry(program.groups, column), face.anchors.size)
    anchored = program.by_column(face.anchors, -1) == face.columns
    change = jnp.where(face.columns == column, 1, jnp.where(anchored, -program.by_column(share, 0), 0))
    of_anchors = jnp.sum(share[:, None] * program.at_anchors(face.anchors, program.rows), axis=0)
    return jnp.concatenate([change, entry(program.rows, column) - of_anchors])


def _tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny)
