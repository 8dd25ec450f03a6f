"""What the driver itself learns from an answer: the best point, an incumbent and the history."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxndo._src.core.method import Answer
from jaxndo._src.core.results import History
from jaxndo._src.driver.state import Best, Run, Setting, proven_lower, proven_upper
from jaxndo._src.objective.total import Objective
from jaxndo._src.utils.numerics import epsilon, norm, select

ZERO_BAND = 64
"""A value within this many rounding errors of its terms is zero to rounding."""
STEEPNESS_MEMORY = 0.95
"""For each call. Slopes fade, so that those of a far start do not hide a contradiction for long."""


def record_best(run: Run, answer: Answer, usable: Array) -> Run:
    """Keep the answer's point if it is the best. Its value counts even if its subgradient is not finite."""
    old, finite = run.best, jnp.isfinite(answer.value)
    slope = jnp.where(usable, answer.subgradient, 0)
    new = Best(
        point=answer.point,
        value=answer.value,
        oracle_value=jnp.sum(answer.values),
        cut_value=jnp.where(usable, answer.cut_value, -jnp.inf),
        slope=slope,
        terms=jnp.sum(jnp.abs(slope * answer.point)),
    )
    improved = finite & (answer.value < old.value)
    distance = norm(answer.point - old.point)
    rise = jnp.abs(answer.value - old.value) / jnp.maximum(distance, 1) ** 2
    # A step along a flat valley changes little, so the slope at its end counts too.
    uphill = jnp.sum(jnp.abs(slope) * jnp.minimum(jnp.abs(answer.point - old.point), 1))
    rise = jnp.maximum(rise, jnp.where(improved, uphill, 0))
    rise = jnp.where(jnp.isfinite(rise), rise, 0)
    # What was seen around a far start says nothing about the function's scale here.
    rise = jnp.where(improved & (distance > 1), rise, jnp.maximum(rise, run.rise))
    steepness = jnp.maximum(STEEPNESS_MEMORY * run.steepness, jnp.max(jnp.abs(slope)))
    best, other = select(improved, (new, old), (old, new))
    best = best.replace(terms=terms_at_zero(best, other, old))
    return run.replace(best=best, steepness=steepness, rise=rise)


def terms_at_zero(best: Best, other: Best, old: Best) -> Array:
    """The terms that cancel in a value of zero. At a kink, the best point's own slope may show none of them.

    So those of the `other` cut count if it passes through the best point, and so do the `old` best point's.
    """
    band = ZERO_BAND * epsilon(best.value)
    terms = jnp.sum(jnp.abs(other.slope * best.point))
    error = best.oracle_value - other.cut_value - jnp.sum(other.slope * (best.point - other.point))
    adjacent = jnp.maximum(error, jnp.abs(best.value)) <= band * terms
    still_zero = jnp.maximum(jnp.abs(best.value), jnp.abs(old.value)) <= band * old.terms
    others = jnp.maximum(jnp.where(adjacent, terms, 0), jnp.where(still_zero, old.terms, 0))
    return jnp.maximum(best.terms, others)


def record_incumbent(objective: Objective, run: Run, answer: Answer) -> Run:
    """Run a Lagrangian's heuristic, and keep its solution if it is the best."""
    if objective.heuristic is None:
        return run
    search = lambda: objective.search_for_incumbent(answer.point, answer.primals)
    found = lax.cond(run.calls % objective.heuristic_every == 0, search, lambda: run.incumbent)
    better = jnp.isfinite(answer.value) & jnp.isfinite(found[0]) & (found[0] < run.incumbent[0])
    return run.replace(incumbent=select(better, found, run.incumbent))


def bounds(setting: Setting, run: Run) -> tuple[Array, Array]:
    """The proven bounds on the optimal value, in the user's sign."""
    lower, upper = proven_lower(setting, run), proven_upper(setting, run)
    if run.penalty is not None:
        lower = jnp.maximum(lower, run.penalty.lower)
    lower = jnp.minimum(lower, upper)
    return (lower, upper) if setting.sign > 0 else (-upper, -lower)


def blank_history(setting: Setting, length: int) -> History | None:
    """Room for `length` entries, or `None` for none."""
    if not length:
        return None
    history = History.blank(length, setting.layout.dtype)
    return (
        history
        if setting.constraints is None
        else history.replace(violation=history.value, sign=setting.sign)
    )


def record_history(setting: Setting, run: Run, answer: Answer, kind: Array, active: Array) -> Run:
    """Write the last call's entry. Without a new call, only its bounds are brought up to date."""
    if run.history is None:
        return run
    sign, index = setting.sign, run.calls - 1
    old = jax.tree.map(lambda part: lax.dynamic_index_in_dim(part, index, keepdims=False), run.history)
    value, kind = select(active, (sign * answer.value, kind), (old.value, old.kind))
    lower, upper = bounds(setting, run)
    new = old.replace(value=value, best=sign * run.best.value, lower=lower, upper=upper, kind=kind)
    if run.penalty is not None:
        new = new.replace(best=sign * run.penalty.result.value, violation=run.penalty.result.violation)
    entry = select((index >= 0) & (index < len(run.history.kind)), new, old)
    write = lambda part, item: lax.dynamic_update_index_in_dim(part, item, index, 0)
    return run.replace(history=jax.tree.map(write, run.history, entry))
