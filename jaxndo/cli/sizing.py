"""The default method's store and domain for a large dual."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

import jaxndo
from jaxndo.cli.format import Job
from jaxndo.problems import Problem

MAX_MULTIPLIERS = 500
"""Beyond this many, a flat aggregate cut takes long to find, and a proof over a box comes much sooner."""
LARGE_STORE, LEAST_STORE = 300, 10
"""Such a proof rests on a few hundred cuts."""
MAX_STORED = 100_000_000
"""The entries of all the primal answers in the store."""
LARGE_HEURISTIC_EVERY = 200


def sized_job(problem: Problem, what: str, box: Callable[[], jaxndo.Box] | None = None, **fields: Any) -> Job:
    """A job for a dual. If that is large, it is solved over `box()`, which must hold optimal multipliers."""
    count = lambda tree: sum(leaf.size for leaf in jax.tree.leaves(tree))
    multipliers, primal = count(problem.x0), 1
    if isinstance(problem.fun, jaxndo.Lagrangian):
        primal = max(count(jax.eval_shape(problem.fun.subproblem, problem.x0, *problem.args)[2]), 1)
    if multipliers <= MAX_MULTIPLIERS and multipliers * primal <= MAX_STORED:
        return Job(problem, what, **fields)
    if getattr(problem.fun, "heuristic", None):
        problem = problem.replace(fun=dataclasses.replace(problem.fun, heuristic_every=LARGE_HEURISTIC_EVERY))
    method = jaxndo.ProximalBundle(max_cuts=max(min(LARGE_STORE, MAX_STORED // primal), LEAST_STORE))
    domain = problem.domain if box is None else box()
    return Job(problem, what, {"method": method, "domain": domain}, **fields)
