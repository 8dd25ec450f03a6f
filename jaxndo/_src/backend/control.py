"""Control flow that suits both ways of running: one instance at a time, and many in lockstep."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxndo._src.utils.numerics import Tree, select

NO_HOISTING = "_xla_disable_loop_instr_hoisting"


def when(condition: Array, change: Callable[[Tree], Tree], tree: Tree, *, lockstep: bool = False) -> Tree:
    """`change(tree)` if `condition` holds, and `tree` otherwise. In `lockstep` the work is always done."""
    if lockstep:
        return select(condition, change(tree), tree)
    # XLA updates a loop's carry in place, where a conditional would copy it.
    once = lambda carry: (jnp.zeros((), bool), change(carry[1]))
    return short_loop(lambda carry: carry[0], once, (condition, tree))[1]


def repeat_until(
    is_done: Callable[[Tree], Array],
    step: Callable[[Array, Tree], Tree],
    tree: Tree,
    max_steps: int,
    *,
    lockstep: bool = False,
) -> Tree:
    """Apply `step(count, tree)` until `is_done`, at most `max_steps` times. `lockstep` computes them all."""
    if lockstep:
        once = lambda count, tree: select(is_done(tree), tree, step(count, tree))
        return lax.fori_loop(jnp.int32(0), jnp.int32(max_steps), once, tree)
    goes_on = lambda carry: (carry[0] < max_steps) & ~is_done(carry[1])
    return lax.while_loop(goes_on, lambda carry: (carry[0] + 1, step(*carry)), (jnp.int32(0), tree))[1]


def short_loop(goes_on: Callable[[Tree], Array], body: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`lax.while_loop` for a body that as a rule runs once or not at all.

    XLA is asked to move nothing out of it. That work would be done even where the body is skipped, and equal
    terms would no longer be merged. A compiler that ignores the request gives the same answers.
    """
    with set_xla_metadata(**{NO_HOISTING: "true"}):
        return lax.while_loop(goes_on, body, tree)
