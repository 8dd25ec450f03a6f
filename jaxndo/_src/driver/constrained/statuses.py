"""What the status of the penalized problem means for the constrained one, and which point to return."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxndo._src.backend.control import when
from jaxndo._src.core.penalty import PenaltyCuts, penalty_value
from jaxndo._src.core.status import Status, first_that_holds
from jaxndo._src.driver.constrained.answers import kept_cuts
from jaxndo._src.driver.constrained.state import Candidate, Evaluation, Penalty, Strength
from jaxndo._src.driver.constrained.weights import lowered, raised, steer_by_model, steer_by_values
from jaxndo._src.driver.recording import terms_at_zero
from jaxndo._src.driver.state import Best, Run, Setting, tolerance
from jaxndo._src.utils.numerics import divide, dot, entry, epsilon, norm, select

MAX_PRICE = 0.5
"""At a success, the violation times the multipliers is at most this part of the tolerance."""
MAX_SHARE = 0.9
"""It is also at most this part of the penalty. Multipliers that use it all may be far below the true ones."""
MIN_RAISE, MAX_RAISE = 4.0, 1e3
"""Of the strength, when the penalized problem's solution violates the constraints."""
MAX_BLUR = 0.1
"""The part of the tolerance that the rounding of the penalty may take."""
ROUNDING = 64
"""The rounding errors that an oracle's unseen terms are allowed, in a proof or a contradiction."""
FAR = 1e3
"""A slope that counts as cancelled must leave the proof standing within this many times the steps so far."""


def enforce(setting: Setting, run: Run, seen: Evaluation, called: Array, lockstep: bool) -> Run:
    """After a round: steer the strength, and let the solve end only as the constraints allow."""
    assert run.penalty is not None
    earlier = run.penalty.best
    penalty = _with_best(run, seen, called)
    cuts = kept_cuts(setting, run, lockstep)
    premature = _is_premature(setting, run, penalty, cuts)
    weaker = lowered(penalty, cuts)
    strength = _next_strength(setting, run, penalty, cuts, seen, premature, weaker)
    blurred = ~premature & _is_blurred(setting, run, penalty) & (weaker.wanted < weaker.current)
    strength = select(blurred, weaker, strength)

    result = _better(setting, penalty, penalty.result, select(called, seen.candidate, penalty.result))
    result = select(_has_succeeded(run) & ~premature, penalty.best.candidate, result)
    met = meets(setting, penalty, result)

    # A method with a model shows a conflict by a strength that keeps rising.
    rising = premature | ((strength.wanted >= strength.current) & (strength.streak > 0))
    suspected = ~met & ((run.ready & rising) | (not setting.method.splits_sums))
    prove = lambda _: _proves_infeasible(setting, penalty, cuts)
    infeasible = when(suspected, prove, jnp.zeros((), bool), lockstep=lockstep)
    nonconvex = jnp.where(called, _contradicted_entry(setting, penalty, cuts, seen, earlier), -1)
    status = first_that_holds(
        (nonconvex >= 0, Status.NOT_CONVEX),
        (infeasible & (run.status != int(Status.NOT_CONVEX)), Status.INFEASIBLE),
        (premature & (strength.current >= strength.most), Status.STALLED),
        (~premature & ~blurred, run.status),
    )
    lower = jnp.where(status == int(Status.NOT_CONVEX), -jnp.inf, penalty.lower)
    penalty = penalty.replace(strength=strength, result=result, met=met, lower=lower, nonconvex=nonconvex)
    return run.replace(status=status, penalty=penalty)


def _with_best(run: Run, seen: Evaluation, called: Array) -> Penalty:
    """The state of the constraints, with the newest evaluation if its point has become the best."""
    penalty = run.penalty
    assert penalty is not None
    is_best = called & jnp.all(seen.point == run.best.point) & jnp.isfinite(run.best.value)
    is_best &= seen.candidate.merit(penalty.weights) <= penalty.best.candidate.merit(penalty.weights)
    old, new = _as_best(penalty.best).replace(terms=penalty.terms), _as_best(seen)
    best, other = select(is_best, (new, old), (old, new))
    terms = jnp.where(called, jnp.nan_to_num(terms_at_zero(best, other, old), posinf=0), penalty.terms)
    return penalty.replace(best=select(is_best, seen, penalty.best), terms=terms)


def _as_best(seen: Evaluation) -> Best:
    """The objective's part of an evaluation."""
    return Best(
        point=seen.point,
        value=seen.value,
        oracle_value=seen.value,
        cut_value=seen.cut_value,
        slope=seen.slope,
        terms=jnp.sum(jnp.abs(seen.slope * seen.point)),
    )


def _is_premature(setting: Setting, run: Run, penalty: Penalty, cuts: PenaltyCuts) -> Array:
    """Whether the penalized problem has ended in a way that a stronger penalty may change."""
    best = penalty.best.candidate
    feasible = meets(setting, penalty, best)
    # A point that exceeds the constraints may be better than the optimum, by about this much.
    price = dot(cuts.multipliers, jnp.where(cuts.multipliers > 0, best.entries, 0))
    charged = penalty_value(penalty.weights, best.entries)
    saturated = (charged > 0) & (price > MAX_SHARE * charged)
    solved = feasible & (price <= MAX_PRICE * tolerance(setting.limits, run)) & ~saturated
    gave_up = (run.status == int(Status.STALLED)) | (run.status == int(Status.UNBOUNDED))
    return (_has_succeeded(run) & ~solved) | (gave_up & ~feasible & jnp.isfinite(best.value))


def _is_blurred(setting: Setting, run: Run, penalty: Penalty) -> Array:
    """Whether a method with a model has stalled on the penalty's rounding, and not on the objective's."""
    rounding = epsilon(penalty.terms) * (run.best.terms - penalty.terms)
    visible = rounding > MAX_BLUR * tolerance(setting.limits, run)
    return (run.status == int(Status.STALLED)) & visible & setting.method.splits_sums


def _next_strength(
    setting: Setting,
    run: Run,
    penalty: Penalty,
    cuts: PenaltyCuts,
    seen: Evaluation,
    premature: Array,
    weaker: Strength,
) -> Strength:
    within = tolerance(setting.limits, run)
    if setting.method.splits_sums:
        steered = steer_by_model(penalty, cuts, weaker, run.trial, within)
    else:
        steered = steer_by_values(penalty, seen, run.calls)
    steered = select(run.ready & (run.failures == 0), steered, penalty.strength)
    # After a premature end, the penalty must grow until the method can see it beside the tolerance.
    visible = divide(MIN_RAISE * within, penalty_value(penalty.weights, penalty.best.reading.entries))
    # A violation that is mere rounding could be made visible only along with all other rounding.
    sizes = dot(cuts.weights, dot(jnp.abs(cuts.slopes), jnp.abs(penalty.best.point)))
    sharp = divide(MAX_BLUR * within, epsilon(within) * sizes, jnp.inf)
    stronger = raised(penalty.strength, jnp.clip(jnp.minimum(visible, sharp), MIN_RAISE, MAX_RAISE))
    return select(premature, stronger.replace(least=stronger.wanted), steered)


def _has_succeeded(run: Run) -> Array:
    return (run.status == int(Status.OPTIMAL)) | (run.status == int(Status.CONVERGED))


def reconsider(setting: Setting, run: Run) -> Run:
    """For a resumed solve, whose tolerances may be tighter: a success that no longer holds is undone."""
    if run.penalty is None:
        return run
    met = meets(setting, run.penalty, run.penalty.result)
    undone = ~met & _has_succeeded(run)
    status = jnp.where(undone, int(Status.RUNNING), run.status)
    return run.replace(status=status, penalty=run.penalty.replace(met=met))


def meets(setting: Setting, penalty: Penalty, candidate: Candidate) -> Array:
    """Whether a point meets the constraints, to their tolerance."""
    allowed = _tolerances(setting, penalty, candidate.point)
    return jnp.all(candidate.entries <= allowed) & jnp.isfinite(candidate.value)


def _tolerances(setting: Setting, penalty: Penalty, point: Array) -> Array:
    if setting.limits.constraint_tol is not None:
        return jnp.asarray(setting.limits.constraint_tol)
    return penalty.scales.tolerances(point, setting.limits.rtol)


def _better(setting: Setting, penalty: Penalty, old: Candidate, new: Candidate) -> Candidate:
    """The better of those that meet the constraints, or else the less violated."""
    old_meets, new_meets = meets(setting, penalty, old), meets(setting, penalty, new)
    lower_merit = new.merit(penalty.weights) < old.merit(penalty.weights)
    less_violated = (new.violation < old.violation) & jnp.isfinite(new.value)
    return select(jnp.where(old_meets, new_meets & lower_merit, new_meets | less_violated), new, old)


def _proves_infeasible(setting: Setting, penalty: Penalty, cuts: PenaltyCuts) -> Array:
    """Whether a combination of the constraints' cuts is positive on the whole domain.

    Where that is unbounded, the slopes must cancel: to two thirds of their digits, in each variable.
    """
    point, cancelled = penalty.best.point, epsilon(penalty.weights) ** (2 / 3)
    # A cut that only balances the objective takes no part in the conflict, and its slope would not cancel.
    forces = cuts.weights * norm(cuts.slopes)
    weights = jnp.where((forces > cancelled / 16 * jnp.max(forces)) | (forces == 0), cuts.weights, 0)
    slope, terms = dot(weights, cuts.slopes), dot(weights, jnp.abs(cuts.slopes))
    tolerated = dot(dot(weights, cuts.coefficients), _tolerances(setting, penalty, point))
    value, lengths = dot(weights, cuts.values) - tolerated, jnp.abs(point) + penalty.scales.reach

    def is_positive(value: Array, slope: Array, terms: Array) -> Array:
        flat = jnp.abs(slope) <= cancelled * terms
        margin = FAR * dot(jnp.where(flat, jnp.abs(slope), 0), lengths)
        margin += ROUNDING * epsilon(value) * (jnp.abs(value) + dot(terms, jnp.abs(point)))
        return value + setting.domain.lowest(jnp.where(flat, 0, slope), point) > margin

    with_normal = value + cuts.normal_value, slope + cuts.normal, terms + jnp.abs(cuts.normal)
    return is_positive(value, slope, terms) | is_positive(*with_normal)


def _contradicted_entry(
    setting: Setting, penalty: Penalty, cuts: PenaltyCuts, seen: Evaluation, earlier: Evaluation
) -> Array:
    """The entry that lies below one of its own cuts, at the newest point or at the `earlier` best; or -1."""
    reading, eps = seen.reading, epsilon(seen.point)
    # The terms that cancel in an entry are not seen, and may be as large as its change over a whole step.
    hidden = eps**0.5 * penalty.scales.slopes * jnp.minimum(penalty.scales.reach, 1)
    hidden += _tolerances(setting, penalty, penalty.best.point)
    ceiling = lambda entries: entries + eps**0.5 * jnp.abs(entries) + hidden

    def floor(values: Array, slopes: Array, source: Array, target: Array) -> Array:
        """The least that cuts with these `values` at `source` can be at `target`, given their rounding."""
        lengths = eps**0.5 * jnp.abs(target - source) + ROUNDING * eps * (jnp.abs(target) + jnp.abs(source))
        rounding = eps**0.5 * jnp.abs(values) + dot(jnp.abs(slopes), lengths)
        return values + dot(slopes, target - source) - rounding

    ceilings = ceiling(reading.entries)
    excess = floor(cuts.values, cuts.slopes, penalty.best.point, seen.point)
    excess -= dot(cuts.coefficients, jnp.where(jnp.isfinite(ceilings), ceilings, 0))
    worst = jax.lax.argmax(excess, 0, jnp.int32)
    by_kept = jnp.all(reading.entries < jnp.inf) & (entry(excess, worst) > 0)
    of_worst = jax.lax.argmax(entry(cuts.coefficients, worst) / penalty.weights, 0, jnp.int32)

    at_earlier = floor(reading.cut_value, reading.slope, seen.point, earlier.point)
    by_newest = at_earlier > entry(ceiling(earlier.reading.entries), reading.index)
    by_newest &= jnp.isfinite(at_earlier) & jnp.isfinite(earlier.value)
    return jnp.where(by_newest, reading.index, jnp.where(by_kept, of_worst, -1))
