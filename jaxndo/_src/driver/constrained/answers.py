"""Ask the constraints, bring the weights up to date, and add the penalty to the objective's answer."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxndo._src.backend.control import when
from jaxndo._src.backend.long_sums import with_sums_as_products
from jaxndo._src.core.method import Answer
from jaxndo._src.core.penalty import PenaltyCuts, Reading, Reweighting, penalty_value
from jaxndo._src.driver.asking import set_trial
from jaxndo._src.driver.constrained.state import Candidate, Evaluation, Penalty, Scales, Strength
from jaxndo._src.driver.constrained.weights import next_weights
from jaxndo._src.driver.judging import no_certificate
from jaxndo._src.driver.state import Run, Setting, context_of
from jaxndo._src.objective.constraints import Combine
from jaxndo._src.objective.oracles import Arguments
from jaxndo._src.utils.numerics import dot, entry, min_and_argmin, norm


def first_penalty(setting: Setting, run: Run, template: Answer) -> tuple[Run, Answer]:
    """The state before the first call, and the template of a penalized answer."""
    assert setting.constraints is not None
    zero, count = jnp.zeros_like(template.value), jnp.zeros((), jnp.int32)
    unknown = jnp.full(setting.constraints.entries.size, jnp.inf, zero.dtype)
    reading = Reading(
        entries=jnp.zeros_like(unknown),
        index=count,
        cut_value=zero,
        slope=template.point,
        probed=count,
        probed_slope=zero,
    )
    template = template.replace(reading=reading)
    penalty = Penalty(
        weights=jnp.ones_like(unknown),
        scales=Scales.unknown(unknown),
        strength=Strength(
            current=zero, wanted=zero, least=zero, most=zero, streak=count, revisions=count, excess=zero
        ),
        best=evaluation_of(template).replace(point=run.start, value=jnp.full_like(zero, jnp.inf)),
        terms=zero,
        result=Candidate(point=run.start, value=jnp.full_like(zero, jnp.inf), entries=unknown),
        met=jnp.zeros((), bool),
        lower=jnp.full_like(zero, -jnp.inf),
        nonconvex=count - 1,
    )
    template = jax.tree.map(jnp.zeros_like, _with_penalty(setting, template, penalty.weights))
    return run.replace(penalty=penalty), template


def ask_constraints(
    setting: Setting, run: Run, answer: Answer, args: Arguments, active: Array, lockstep: bool
) -> Answer:
    """The answer, with a reading of the constraints at its point."""
    constraints, point = setting.constraints, answer.point
    assert constraints is not None and run.penalty is not None
    source, weights = answer.source if constraints.by_autodiff else point, run.penalty.weights
    seen_at = run.penalty.scales.seen_at
    if constraints.by_autodiff and not setting.by_autodiff:
        step = jnp.where(run.calls > 0, point - run.best.point, jnp.maximum(jnp.abs(point), 1))
        source = set_trial(setting.replace(by_autodiff=True), run, point, step).source

    def read() -> Reading:
        at_source, combine = constraints.linearize(source, args, active)
        entries = at_source
        if source is not point:
            # A formula such as x * log(x) fails on the domain's boundary itself.
            exact = constraints.values(point, args)
            entries = jnp.where(jnp.isnan(exact), at_source, exact)
        index = jax.lax.argmax(weights * entries, 0, jnp.int32)
        slope = combine(_one_hot(index, entries))
        cut_value = jnp.minimum(entry(at_source, index) + dot(slope, point - source), entry(entries, index))
        probed, probed_slope = _probe(combine, entries, index, seen_at, lockstep)
        return Reading(
            entries=entries,
            index=index,
            cut_value=cut_value,
            slope=slope,
            probed=probed,
            probed_slope=probed_slope,
        )

    return answer.replace(reading=read() if lockstep else with_sums_as_products(read))


def _probe(
    combine: Combine, entries: Array, index: Array, seen_at: Array, lockstep: bool
) -> tuple[Array, Array]:
    """Measure one more slope. An entry that seemed far steeper than it is would never set the penalty."""
    zero = jnp.zeros((), entries.dtype)
    if entries.size == 1:
        return jnp.full_like(index, -1), zero
    others = (entries > 0) & (_one_hot(index, entries) == 0)
    probed = min_and_argmin(jnp.where(others, seen_at.astype(entries.dtype), jnp.inf))[1]
    measure = lambda _: norm(combine(_one_hot(probed, entries)))
    return probed, when(probed >= 0, measure, zero, lockstep=lockstep)


def penalize(setting: Setting, run: Run, answer: Answer, called: Array, lockstep: bool) -> tuple[Run, Answer]:
    """The state and the answer, both for the weights that the reading calls for."""
    assert run.penalty is not None
    old = run.penalty.weights
    penalty, due = next_weights(run.penalty, evaluation_of(answer), run.calls, called)
    answer = _with_penalty(setting, answer, penalty.weights)
    follow = lambda run: _follow_weights(setting, run, old, answer, lockstep)
    return when(due, follow, run.replace(penalty=penalty), lockstep=lockstep), answer


def evaluation_of(answer: Answer) -> Evaluation:
    """Of an answer that has a reading, and no penalty yet."""
    assert answer.reading is not None
    return Evaluation(
        point=answer.point,
        value=answer.value,
        values=answer.values,
        cut_value=answer.cut_value,
        slope=answer.subgradient,
        reading=answer.reading,
    )


def kept_cuts(setting: Setting, run: Run, lockstep: bool = False) -> PenaltyCuts:
    """The penalty's cuts in the method's last certificate."""
    assert run.penalty is not None
    context, entries = context_of(setting, run, lockstep), len(run.penalty.weights)
    if setting.method.splits_sums:
        return setting.method.penalty_cuts(context, run.method_state, entries)
    primal = setting.method.recover(context, run.method_state).primals[0, -_primal_width(setting) :]
    intercept, slope = primal[0], primal[1:-entries]
    return PenaltyCuts(
        weights=jnp.ones(1, slope.dtype),
        coefficients=primal[None, -entries:],
        values=(intercept + dot(slope, run.best.point))[None],
        slopes=slope[None],
        normal=jnp.zeros_like(slope),
        normal_value=jnp.zeros_like(intercept),
    )


def objective_primals(setting: Setting, primals: Array) -> Array:
    """The objective's own part of a method's primal answers."""
    return primals[: -1 if setting.method.splits_sums else None, : -_primal_width(setting)]


def _primal_width(setting: Setting) -> int:
    """A method that pools its models can only give the penalty's cut back as a primal answer."""
    assert setting.constraints is not None
    return setting.constraints.entries.size + (0 if setting.method.splits_sums else 1 + setting.layout.size)


def _penalty_cut(reading: Reading, weights: Array) -> tuple[Array, Array, Array]:
    """The value, the slope and the coefficients of the penalty's cut. It is zero at a feasible point."""
    violated = entry(reading.entries, reading.index) > 0
    weight = jnp.where(violated, entry(weights, reading.index), 0)
    cut_value, slope = (jnp.where(violated, weight * part, 0) for part in (reading.cut_value, reading.slope))
    return cut_value, slope, weight * _one_hot(reading.index, weights)


def _with_penalty(setting: Setting, answer: Answer, weights: Array) -> Answer:
    assert answer.reading is not None
    value = penalty_value(weights, answer.reading.entries)
    cut_value, slope, coefficients = _penalty_cut(answer.reading, weights)
    answer = answer.replace(value=answer.value + value, reading=None)
    if not setting.method.splits_sums:
        primal = jnp.concatenate([(cut_value - dot(slope, answer.point))[None], slope, coefficients])
        return answer.replace(
            values=answer.values + value,
            cut_values=answer.cut_values + cut_value,
            subgradients=answer.subgradients + slope[None],
            primals=jnp.concatenate([answer.primals, primal[None]], axis=1),
        )
    own = jnp.pad(coefficients, (answer.primals.shape[1], 0))
    return answer.replace(
        values=jnp.append(answer.values, value),
        cut_values=jnp.append(answer.cut_values, cut_value),
        subgradients=jnp.concatenate([answer.subgradients, slope[None]]),
        primals=jnp.concatenate([jnp.pad(answer.primals, ((0, 0), (0, len(weights)))), own[None]]),
        violations=None if answer.violations is None else jnp.pad(answer.violations, (0, 1)),
    )


def _follow_weights(setting: Setting, run: Run, old: Array, answer: Answer, lockstep: bool) -> Run:
    """Restate the best point and the method's state for new weights."""
    penalty = run.penalty
    assert penalty is not None
    seen, value = penalty.best, penalty_value(penalty.weights, penalty.best.reading.entries)
    cut_value, slope, _ = _penalty_cut(seen.reading, penalty.weights)
    has_cut = jnp.isfinite(run.best.cut_value)
    slope = jnp.where(has_cut, seen.slope + slope, 0)
    best = run.best.replace(
        value=seen.value + value,
        oracle_value=seen.value + value,
        cut_value=jnp.where(has_cut, seen.cut_value + cut_value, -jnp.inf),
        slope=slope,
        terms=jnp.maximum(jnp.sum(jnp.abs(slope * seen.point)), penalty.terms),
    )
    # A bound on the penalized function holds for the problem, but not for other weights.
    run = run.replace(
        best=best,
        lower=jnp.full_like(run.lower, -jnp.inf),
        certificate=no_certificate(run.start),
        penalty=penalty.replace(lower=jnp.maximum(penalty.lower, run.lower)),
    )
    change = Reweighting(old=old, new=penalty.weights, values=jnp.append(seen.values, value))
    context = context_of(setting, run, lockstep)
    return run.replace(method_state=setting.method.reweigh(context, run.method_state, change, answer))


def _one_hot(index: Array, like: Array) -> Array:
    return (jax.lax.iota(jnp.int32, like.size) == index).astype(like.dtype)
