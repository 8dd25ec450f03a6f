"""The penalty's weights: one strength, over each entry's slope.

The penalty is exact once the strength exceeds the sum of multipliers times slopes, and a far larger one costs
calls. So it is raised while steps do not lead toward feasibility, as in the steering rules of Byrd, Nocedal
and Waltz, and lowered while the multipliers use little of it.
"""

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.penalty import PenaltyCuts, penalty_value
from jaxndo._src.driver.constrained.state import Evaluation, Penalty, Scales, Strength
from jaxndo._src.utils.numerics import divide, dot, entry, epsilon, norm, select

FIRST_STRENGTH = 2.0
"""Times the objective's slope, which is what a single active entry needs at the optimum."""
MISMATCH = 4.0
"""The weights follow the slopes once the entry that sets the penalty is off by this factor."""
PROBED_MISMATCH = 64.0
"""And once another violated entry is charged this many times too little."""
NEAR = 0.1
"""A point is near an entry's boundary within this part of its own length."""
KEPT_VIOLATION = 0.5
"""The strength is raised if the model keeps more than this part of the best point's penalty."""
GROWTH, MAX_DOUBLINGS = 2.0, 3
"""Of the strength in one raise. The factor itself doubles with each raise in a row, this often."""
IDLE_SHARE, IDLE_CALLS, WANTED_SHARE = 0.15, 4, 0.4
"""If the multipliers use less than a share of the strength for some calls, it falls to give them another."""
MAX_FALL = 16.0
"""Of the strength at one time, since a few master problems say little about the final multipliers."""
CANCELLATION = 100.0
"""The entries' forces face each other once their sum is this many times shorter than they are."""
MAX_REVISIONS = 40
"""After these, the weights only grow, so that they settle."""
REVIEW_CALLS = 16
"""A method without a model is judged by its values over about this many calls."""


def next_weights(penalty: Penalty, seen: Evaluation, calls: Array, called: Array) -> tuple[Penalty, Array]:
    """Learn from a call. Returns the state, and whether its weights have changed."""
    reading, strength = seen.reading, penalty.strength
    violated = entry(reading.entries, reading.index) > 0
    sound = called & jnp.all(reading.entries < jnp.inf) & (jnp.isfinite(norm(reading.slope)) | ~violated)
    scales = _observe(penalty.scales, seen, penalty.best, calls + 1)

    steepness = jnp.nan_to_num(norm(seen.slope), nan=0, posinf=0)
    first = strength.current == 0
    wanted = jnp.where(first, jnp.where(steepness > 0, FIRST_STRENGTH * steepness, 1), strength.wanted)
    most = jnp.maximum(strength.most, jnp.where(first, wanted, steepness) / epsilon(wanted))

    charge = entry(penalty.weights * scales.slopes, reading.index)
    mismatched = violated & ((charge > MISMATCH * wanted) | (MISMATCH * charge < wanted))
    revised = mismatched & entry(penalty.scales.measured, reading.index) & (wanted == strength.current)
    mismatched &= ~revised | (strength.revisions < MAX_REVISIONS)
    charge = entry(penalty.weights * scales.slopes, reading.probed)
    mismatched |= (reading.probed >= 0) & (charge > 0) & (PROBED_MISMATCH * charge < wanted)
    # The second call brings the first differences.
    due = sound & ((wanted != strength.current) | mismatched | ((calls == 1) & (len(scales.slopes) > 1)))

    typical = jnp.max(scales.slopes)
    slopes = jnp.where(scales.slopes > 0, scales.slopes, jnp.where(typical > 0, typical, 1))
    strength = strength.replace(
        current=wanted, wanted=wanted, most=most, revisions=strength.revisions + revised.astype(jnp.int32)
    )
    weights = jnp.where(due, wanted / slopes, penalty.weights)
    return select(sound, penalty.replace(weights=weights, scales=scales, strength=strength), penalty), due


def _observe(scales: Scales, seen: Evaluation, best: Evaluation, call: Array) -> Scales:
    """Take the slopes of the entries that were cut and probed, and guess the unknown ones from changes."""
    reading, length = seen.reading, norm(seen.point)
    step = jnp.where(jnp.isfinite(best.value), norm(seen.point - best.point), 0)
    reach = jnp.maximum(scales.reach, step)
    # A step in no particular direction feels the root of one in `n` parts of a slope.
    guesses = divide(jnp.abs(reading.entries - best.reading.entries), step) * seen.point.size**0.5
    guesses = jnp.where(jnp.isfinite(guesses), guesses, 0)
    # An entry that the steps have hardly changed must not seem absurdly far away for that.
    farthest = jnp.where(reach > 0, jnp.maximum(reach, length), jnp.maximum(length, 1))
    guesses = jnp.maximum(guesses, reading.entries / farthest)
    slopes = jnp.where(scales.measured, scales.slopes, jnp.maximum(scales.slopes, guesses))

    slope, violation = norm(reading.slope), entry(reading.entries, reading.index)
    near = violation <= NEAR * slope * jnp.minimum(length, norm(best.point))
    numbers = jnp.arange(len(slopes), dtype=jnp.int32)
    cut = (numbers == reading.index) & (violation > 0) & (slope > 0)
    # Far from its boundary an entry is steeper than near it, so there only a smaller slope is news.
    cut &= near | ~scales.confirmed | (slope < slopes)
    probed = (numbers == reading.probed) & (reading.probed_slope > 0) & jnp.isfinite(reading.probed_slope)
    slopes = jnp.where(
        probed & (~scales.measured | (reading.probed_slope < slopes)), reading.probed_slope, slopes
    )
    sizes = jnp.abs(seen.point)
    involvement = divide(dot(jnp.abs(reading.slope), sizes), slope * jnp.max(sizes))
    return Scales(
        slopes=jnp.where(cut, slope, slopes),
        seen_at=jnp.where(cut | probed, call, scales.seen_at),
        confirmed=scales.confirmed | (cut & near),
        involvement=jnp.where(cut & near, involvement, scales.involvement),
        reach=reach,
    )


def steer_by_model(
    penalty: Penalty, cuts: PenaltyCuts, weaker: Strength, trial: Array, tolerance: Array
) -> Strength:
    """The strength for the next call, from the penalty that the master problem predicts at its point.

    It is the `lowered` one, `weaker`, once the multipliers have left it idle for long.
    """
    strength, best = penalty.strength, penalty.best
    slope, terms = dot(cuts.weights, cuts.slopes), dot(cuts.weights, jnp.abs(cuts.slopes))
    predicted = dot(cuts.weights, cuts.values) + dot(slope, trial - best.point)
    noise = 64 * epsilon(trial) * dot(terms, jnp.abs(trial) + jnp.abs(best.point)) + tolerance / 100
    too_weak = predicted > KEPT_VIOLATION * penalty_value(penalty.weights, best.reading.entries) + noise

    share = _used_share(penalty, cuts)
    streak = jnp.where((share > 0) & (share < IDLE_SHARE), jnp.minimum(strength.streak, 0) - 1, 0)
    falls = (streak <= -IDLE_CALLS) & (weaker.wanted < strength.current)
    weaker = select(falls, weaker, strength.replace(streak=streak))
    raises = jnp.maximum(strength.streak, 0)
    factor = GROWTH * jnp.exp2(jnp.minimum(raises, MAX_DOUBLINGS).astype(trial.dtype))
    return select(too_weak, raised(strength, factor).replace(streak=raises + 1), weaker)


def steer_by_values(penalty: Penalty, seen: Evaluation, calls: Array) -> Strength:
    """The same without a model: an exact penalty leaves less of itself than the values swing by."""
    strength, weights, best = penalty.strength, penalty.weights, penalty.best.candidate
    excess = jnp.nan_to_num(seen.candidate.merit(weights) - best.merit(weights), nan=0, posinf=0)
    excess = strength.excess + (excess - strength.excess) / REVIEW_CALLS
    too_weak = (calls % REVIEW_CALLS == 0) & (penalty_value(weights, best.entries) > 4 * excess)
    return select(too_weak, raised(strength, GROWTH), strength).replace(excess=excess)


def lowered(penalty: Penalty, cuts: PenaltyCuts) -> Strength:
    """With a smaller one wanted, if the multipliers leave most of it unused and it may still fall."""
    strength, share = penalty.strength, _used_share(penalty, cuts)
    wanted = jnp.maximum(strength.current * jnp.maximum(share / WANTED_SHARE, 1 / MAX_FALL), strength.least)
    may_fall = (share < IDLE_SHARE) & (strength.revisions < MAX_REVISIONS)
    return strength.replace(
        wanted=jnp.where(may_fall, wanted, strength.current),
        streak=jnp.zeros_like(strength.streak),
        revisions=strength.revisions + 1,
    )


def _used_share(penalty: Penalty, cuts: PenaltyCuts) -> Array:
    """The part of the strength that the multipliers use."""
    # Entries that face each other can use any strength, so there only what is left of their forces counts.
    left = CANCELLATION * norm(dot(cuts.weights, cuts.slopes)) / penalty.strength.current
    return jnp.minimum(dot(cuts.multipliers, 1 / penalty.weights), left)


def raised(strength: Strength, factor: Array | float) -> Strength:
    """With a larger one wanted, as far as the precision allows."""
    return strength.replace(wanted=jnp.minimum(factor * strength.current, strength.most))
