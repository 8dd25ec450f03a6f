"""Branches and loops, in both ways of running."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxndo._src.backend.control import repeat_until, short_loop, when


@pytest.mark.parametrize("lockstep", [False, True])
def test_a_branch_changes_the_tree_only_if_its_condition_holds(lockstep):
    double = jax.jit(lambda condition: when(condition, lambda x: 2 * x, jnp.ones(()), lockstep=lockstep))
    assert (double(True), double(False)) == (2, 1)


@pytest.mark.parametrize("lockstep", [False, True])
@pytest.mark.parametrize(("goal", "digits"), [(0, 0), (10, 12), (10**9, 1234)])
def test_a_loop_ends_when_it_is_done_or_out_of_steps(lockstep, goal, digits):
    append = lambda count, number: 10 * number + count + 1
    assert repeat_until(lambda number: number >= goal, append, jnp.int32(0), 4, lockstep=lockstep) == digits


@pytest.mark.optimized
def test_no_work_is_hoisted_out_of_a_short_loop():
    def is_hoisted(loop):
        run = lambda x, fixed: loop(lambda x: x[0] < 2, lambda x: x * jnp.abs(fixed), x)
        text = jax.jit(run).lower(np.ones(5000), np.ones(5000)).compile().as_text()
        return "abs" in text.partition("ENTRY")[2]

    assert is_hoisted(jax.lax.while_loop) and not is_hoisted(short_loop)
