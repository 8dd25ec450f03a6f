"""Branches, in both ways of running."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxndo._src.backend.control import when


@pytest.mark.parametrize("lockstep", [False, True])
def test_a_branch_changes_the_tree_only_if_its_condition_holds(lockstep):
    double = jax.jit(lambda condition: when(condition, lambda x: 2 * x, jnp.ones(()), lockstep=lockstep))
    assert (double(True), double(False)) == (2, 1)


@pytest.mark.optimized
def test_no_work_is_hoisted_out_of_a_branch():
    branch = lambda condition, x, fixed: when(condition, lambda x: x * jnp.tanh(fixed), x)
    text = jax.jit(branch).lower(True, np.ones(5000), np.ones(5000)).compile().as_text()
    inside, _, outside = text.partition("ENTRY")
    assert "tanh" in inside and "tanh" not in outside
