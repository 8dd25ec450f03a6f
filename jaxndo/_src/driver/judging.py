"""Bounds and statuses. No success is declared anywhere else."""

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Answer, Certificate, Context, Proposal
from jaxndo._src.core.status import Status, first_that_holds
from jaxndo._src.driver.state import (
    Run,
    Setting,
    context_of,
    proven_lower,
    proven_upper,
    tolerance,
    unseen_terms,
)
from jaxndo._src.utils.numerics import ROUNDING_ERRORS, dot, epsilon, select

FARTHEST = 1e15
"""A function that still falls this many times farther out than the start appears unbounded."""
VAST_POWER = 0.9
"""So does one that has fallen to this power of the largest number, since its next value may overflow."""
MULTIPLIER_GAP = 4
"""In tolerances: how near the multipliers' own bound must be at a success."""
UNSEEN_SHARE = 0.01
"""The most that a bound gives up, as a part of the tolerance, for rounding that the slopes do not show."""


def judge_answer(setting: Setting, run: Run, answer: Answer, context: Context, usable: Array) -> Array:
    """What the answer alone shows. `run` does not know it yet, and `context` does."""
    best, step = run.best, answer.point - run.best.point
    value = jnp.sum(answer.values)
    change, toward, back = value - best.oracle_value, dot(best.slope, step), dot(answer.subgradient, step)
    excess = jnp.maximum(best.cut_value + toward - value, answer.cut_value - back - best.oracle_value)
    terms = dot(
        jnp.abs(best.slope) + jnp.abs(answer.subgradient), jnp.abs(answer.point) + jnp.abs(best.point)
    )
    allowed = context.contradiction + epsilon(value) ** 0.5 * (jnp.abs(change) + terms)
    contradicted = usable & jnp.isfinite(answer.value) & jnp.isfinite(best.value) & (excess > allowed)

    far = jnp.max(jnp.abs(answer.point)) > FARTHEST * jnp.maximum(jnp.max(jnp.abs(run.start)), 1)
    vast = answer.value < -(float(jnp.finfo(value.dtype).max) ** VAST_POWER)
    falling = (answer.value < best.value) & jnp.isfinite(best.value)
    # Minus infinity out of the blue is a fault of the oracle, such as a sign, and is stepped around.
    unbounded = falling & jnp.isfinite(answer.value) & (far | vast) & (context.lower == -jnp.inf)
    return first_that_holds((contradicted, Status.NOT_CONVEX), (unbounded, Status.UNBOUNDED))


def judge_proposal(setting: Setting, run: Run, proposal: Proposal, context: Context) -> Run:
    """Take the proposal's certificate and bound, and decide whether the solve is over."""
    best, certificate = run.best, proposal.certificate
    valid = jnp.isfinite(certificate.error) & jnp.all(jnp.isfinite(certificate.subgradient))
    certificate = select(valid, certificate, no_certificate(best.point))
    bound = _bound(setting, run, proposal.replace(certificate=certificate), context)
    certificate = certificate.replace(error=certificate.error + context.noise)
    lower = jnp.where(jnp.isfinite(bound), jnp.maximum(run.lower, bound), run.lower)
    run = run.replace(certificate=certificate, lower=lower)

    verdict = jnp.asarray(proposal.status).astype(jnp.int32)
    within, gap = tolerance(setting.limits, run), best.value - proven_lower(setting, run)
    feasible = jnp.ones((), bool)
    if setting.limits.primal_tol is not None:
        feasible = context.primal_is_feasible(setting.method.recover(context, run.method_state).slope)
    finished = jnp.ones((), bool)
    if setting.constraints is not None and setting.method.has_stopping_test:
        # The multipliers are the last master problem's weights, so those must bear out an earlier bound.
        borne_out = jnp.asarray(proposal.ready) & (best.value - bound <= MULTIPLIER_GAP * within)
        finished = borne_out | (verdict != int(Status.RUNNING))
    converged = verdict == int(Status.CONVERGED)
    noisy = setting.error > within / 2
    status = first_that_holds(
        (verdict == int(Status.NOT_CONVEX), Status.NOT_CONVEX),
        (lower > best.value + context.contradiction + epsilon(lower) ** 0.5 * best.terms, Status.NOT_CONVEX),
        ((gap + setting.error <= within) & feasible & finished, Status.OPTIMAL),
        (noisy & (gap <= within) & feasible, Status.STALLED),
        (converged & (noisy | ~feasible | ~jnp.isfinite(best.value)), Status.STALLED),
        (verdict != int(Status.RUNNING), verdict),
        (~jnp.all(jnp.isfinite(proposal.point)), Status.STALLED),
    )
    return run.replace(status=status)


def _bound(setting: Setting, run: Run, proposal: Proposal, context: Context) -> Array:
    """The best lower bound that a proposal proves, with an allowance for rounding."""
    best, eps = run.best, epsilon(run.lower)
    slope, error = proposal.certificate.subgradient, proposal.certificate.error
    rounding = proposal.slope_rounding
    if rounding is None:
        # A running average of slopes gathers rounding errors as a random walk does.
        errors = ROUNDING_ERRORS + jnp.sqrt(run.calls.astype(slope.dtype))
        rounding = errors * eps * (jnp.abs(slope) + jnp.abs(best.slope))
    bound = best.value - error + setting.domain.lowest_within(slope, rounding, best.point)
    bound = jnp.fmax(bound, jnp.asarray(proposal.lower, bound.dtype))
    # The estimate of unseen terms is far too high for uneven variables, so it may not cost the proof.
    bound -= context.noise + jnp.minimum(eps * unseen_terms(run), UNSEEN_SHARE * context.tolerance)
    if setting.method.simple_term(context, best.point) is not None:
        return bound
    # An oracle's own slope of zero is exact. It waits for the method, whose weights recover the primal.
    finished = jnp.asarray(proposal.ready) | (proposal.status != int(Status.RUNNING))
    stationary = finished & jnp.all(best.slope == 0)
    own = best.cut_value - eps * jnp.abs(best.cut_value)
    bound = jnp.where(stationary, jnp.fmax(bound, own), bound)
    if not setting.domain.may_be_bounded:
        return bound
    # At a vertex that one cut may prove what the rounding of a combination hides.
    rounding = ROUNDING_ERRORS * eps * jnp.abs(best.slope)
    fall = lambda _: setting.domain.lowest_within(best.slope, rounding, best.point)
    stalled = jnp.asarray(proposal.status) == int(Status.STALLED)
    return jnp.fmax(bound, own - context.noise + context.when(stalled, fall, jnp.full_like(bound, -jnp.inf)))


def judge_limits(setting: Setting, run: Run) -> Run:
    """Stop a running solve at the user's limits."""
    upper = proven_upper(setting, run)
    status = first_that_holds(
        (run.status != int(Status.RUNNING), run.status),
        ((upper <= setting.limits.cutoff) & jnp.isfinite(upper), Status.CUTOFF),
        ((run.calls >= setting.limits.max_calls) & run.ready, Status.MAX_CALLS),
    )
    return run.replace(status=status)


def undo_stale_success(setting: Setting, judged: Run, run: Run) -> Run:
    """Go on if the tolerance has shrunk since a success was `judged`, as it can under constraints."""
    succeeded = (run.status == int(Status.OPTIMAL)) | (run.status == int(Status.CONVERGED))
    stale = succeeded & (tolerance(setting.limits, run) < tolerance(setting.limits, judged))
    return run.replace(status=jnp.where(stale, int(Status.RUNNING), run.status))


def reopen(setting: Setting, old: Setting, run: Run) -> Run:
    """Let a solve go on that stopped at a limit, or at a looser tolerance."""
    has = lambda *statuses: jnp.any(run.status == jnp.array([int(s) for s in statuses], jnp.int32))
    tighter = tolerance(setting.limits, run) < tolerance(old.limits, run)
    if setting.limits.primal_tol is not None:
        context = context_of(setting, run)
        tighter |= ~context.primal_is_feasible(setting.method.recover(context, run.method_state).slope)
    again = has(Status.MAX_CALLS, Status.MAX_TIME, Status.CUTOFF)
    again |= tighter & has(Status.OPTIMAL, Status.CONVERGED)
    return judge_limits(setting, run.replace(status=jnp.where(again, int(Status.RUNNING), run.status)))


def no_certificate(point: Array) -> Certificate:
    """The cut that says nothing."""
    return Certificate(jnp.zeros_like(point), jnp.full((), jnp.inf, point.dtype))
