"""The hybrid primal-dual subgradient method."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxndo._src.core.method import Answer, Context, Method, Proposal, Recovery, StepKind
from jaxndo._src.core.status import Status
from jaxndo._src.methods.subgradient import Subgradient
from jaxndo._src.methods.subgradient.deflected import SubgradientState
from jaxndo._src.methods.subgradient.directions import Rotating
from jaxndo._src.methods.subgradient.penalty import PenaltyProblem, start_steps
from jaxndo._src.methods.subgradient.step_rules import StepRule, VariableTarget
from jaxndo._src.methods.subgradient.stepper import StepperState
from jaxndo._src.objective.total import Objective
from jaxndo._src.utils.layout import is_concrete
from jaxndo._src.utils.numerics import divide, dot, norm, select
from jaxndo._src.utils.parts import require, require_counts, require_positive
from jaxndo._src.utils.pytree import Pytree, static
from jaxndo._src.utils.types import PyTree, Scalar

MAX_PENALTY_STEPS = 9000
"""The driver allows a method only so many proposals without an oracle call."""
_PACE_MEMORY = 50
"""The first stage's pace is the mean length of about this many of its last steps."""


class HybridState(Pytree):
    """The method between two calls.

    Attributes:
        calls: The answers taken in in this round.
        ascent: The first stage's own state.
        point: Where the oracle was last called.
        pace: The mean length of the first stage's recent steps.
        step: The multiple of the subgradient that the second stage steps by.
        probe: The second stage's next point.
        average: The mean of the second stage's answers.
        walk: The third stage's steps.
        polished: Its best primal solution; the cost is infinite until there is one.
    """

    calls: Array
    ascent: SubgradientState
    point: Array
    pace: Array
    step: Array
    probe: Array
    average: Recovery
    walk: StepperState
    polished: Recovery


class HybridPrimalDual(Method):
    """A bound and a nearly feasible primal solution from a few hundred calls of a `Lagrangian`.

    It is the three-stage method of Choi, "Nondifferentiable optimization algorithms with application to
    solving Lagrangian dual problems", chapter 5, and its default budget is the one used there:

    1. Raise the bound along `directions.Rotating`.
    2. Take plain subgradient steps from the best multipliers, and average the subproblem's answers.
    3. From that average, minimize the cost plus an exact penalty over the subproblem's feasible set.

    By default the solve ends after one such round, with `MAX_CALLS` unless the bounds prove the tolerance. A
    larger `max_calls` runs further rounds. One that is less than a round never reaches the third stage.

    Args:
        evaluate: `evaluate(primal, *args)` returns `(cost, residual)`, as the subproblem does, for any convex
            combination of its answers. JAX differentiates it.
        project: `project(primal, *args)` is the nearest point of the convex hull of those answers. The
            proven bounds rely on its result being in that hull.
        penalty: `penalty(residual, multipliers)` is added to the cost in the third stage. It must be convex
            in the residual, and at least `<multipliers, residual>`. With `v` the violations, the default is
            `<multipliers, v> + penalty_weight * norm(multipliers) * norm(v)`.
        step_rule: The first stage's. With an `upper_bound`, `step_rules.BlockHalving()` suits too.
        dual_calls: The oracle calls of the first stage.
        averaging_calls: Those of the second.
        penalty_steps: The steps of the third, which call `evaluate` and `project` but not the oracle.
        averaging_stride: The length of the second stage's steps, over that of the first stage's last ones.
        penalty_weight: See `penalty`. More favors feasibility over cost.

    Example:
        ```python
        evaluate = lambda x, c, A, b: (c @ x, A @ x - b)
        project = lambda x, c, A, b: jnp.clip(x, 0, 1)
        sol = maximize(dual, prices, (c, A, b), method=HybridPrimalDual(evaluate, project))
        ```
    """

    evaluate: Callable[..., PyTree] | None = static(default=None)
    project: Callable[..., PyTree] | None = static(default=None)
    penalty: Callable[..., PyTree] | None = static(default=None)
    step_rule: StepRule = VariableTarget()
    dual_calls: Scalar = 250
    averaging_calls: Scalar = 50
    penalty_steps: Scalar = 100
    averaging_stride: Scalar = 0.3
    penalty_weight: Scalar = 1.5
    problem: PenaltyProblem = dataclasses.field(default=None, init=False, repr=False)  # type: ignore[assignment]

    has_stopping_test: ClassVar[bool] = False
    iterative: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (callable(self.evaluate) and callable(self.project)):
            raise ValueError(
                "HybridPrimalDual needs the functions evaluate and project for its last stage; "
                "Subgradient() recovers a primal solution without them"
            )
        if not (self.penalty is None or callable(self.penalty)):
            raise TypeError(f"HybridPrimalDual's penalty must be a function, but is {self.penalty!r}")
        require_counts(self, 1, "dual_calls", "averaging_calls")
        require_counts(self, 0, "penalty_steps")
        require(self, f"at most {MAX_PENALTY_STEPS:,}", lambda v: v <= MAX_PENALTY_STEPS, "penalty_steps")
        require_positive(self, "averaging_stride", "penalty_weight")
        self._first_stage()  # checks the step rule

    def attach(self, objective: Objective) -> Self:
        if objective.inequality is None or not objective.main.primal_layout.size:
            raise ValueError(
                "HybridPrimalDual needs a Lagrangian whose subproblem returns its primal answer; "
                "Subgradient() takes any function"
            )
        assert self.evaluate is not None and self.project is not None
        problem = PenaltyProblem.of(objective, self.evaluate, self.project, self.penalty, self.penalty_weight)
        # The functions may close over tracers, which must not outlive the call in a cache's key.
        staged = self.replace(evaluate=None, project=None, penalty=None, problem=problem)
        return staged.replace(step_rule=self.step_rule.negated())  # a dual is always maximized

    def default_max_calls(self, size: int) -> PyTree:
        stages = self.dual_calls, self.averaging_calls
        if is_concrete(stages):
            return int(sum(map(np.max, stages)))
        return sum(jnp.max(calls).astype(jnp.int32) for calls in stages)

    def init(self, context: Context, template: Answer) -> HybridState:
        zero = jnp.zeros_like(template.value)
        start = context.start
        blank = Recovery(template.subgradient, zero, template.primals)
        ascent = self._first_stage().init(context, template)
        none = blank.replace(intercept=jnp.full_like(zero, -jnp.inf))
        return HybridState(
            calls=zero,
            ascent=ascent,
            point=start,
            pace=zero,
            step=zero,
            probe=start,
            average=blank,
            walk=start_steps(blank),
            polished=none,
        )

    def update(self, context: Context, state: HybridState, answer: Answer) -> tuple[HybridState, Array]:
        ascent_calls, round_calls, _ = self._ends(state)
        calls = jnp.where(state.calls < round_calls, state.calls, 0) + 1

        def ascend(state: HybridState) -> HybridState:
            ascent, _ = self._first_stage().update(context, state.ascent, answer)
            moved = jnp.where(calls > 1, norm(answer.point - state.point), state.pace)
            pace = state.pace + (moved - state.pace) / _PACE_MEMORY
            return state.replace(ascent=ascent, point=answer.point, pace=pace, probe=context.best_point)

        def average(state: HybridState) -> HybridState:
            slope = answer.subgradient
            count = calls - ascent_calls
            newest = Recovery(
                slope=slope, intercept=answer.cut_value - dot(slope, answer.point), primals=answer.primals
            )
            mean = jax.tree.map(lambda old, new: old + (new - old) / count, state.average, newest)
            step = jnp.where(count == 1, divide(self.averaging_stride * state.pace, norm(slope)), state.step)
            probe = context.domain.project(answer.point - step * slope)
            return state.replace(average=select(count == 1, newest, mean), step=step, probe=probe)

        def hand_over(state: HybridState) -> HybridState:
            start = self.problem.better(context, state.polished, state.average)
            return state.replace(walk=start_steps(start), polished=start)

        state = context.when(calls <= ascent_calls, ascend, state)
        state = context.when(calls > ascent_calls, average, state)
        state = context.when(calls == round_calls, hand_over, state)
        kind = jnp.where(answer.value <= context.best_value, int(StepKind.DESCENT), int(StepKind.NULL))
        return state.replace(calls=calls), kind

    def propose(self, context: Context, state: HybridState) -> tuple[HybridState, Proposal]:
        ascent_calls, round_calls, steps = self._ends(state)

        def polish(state: HybridState) -> HybridState:
            walk, polished = self.problem.step(context, state.walk, state.polished)
            return state.replace(walk=walk, polished=polished)

        # The walk's first call only evaluates its start.
        polishing = lambda state: (state.calls == round_calls) & (state.walk.calls <= steps)
        state = context.when(polishing(state), polish, state)
        ascent, proposal = self._first_stage().propose(context, state.ascent)
        averaging = (ascent_calls <= state.calls) & (state.calls < round_calls)
        ready = ~polishing(state)
        solution = self.recover(context, state)
        return state.replace(ascent=ascent), Proposal(
            point=jnp.where(averaging, state.probe, proposal.point),
            certificate=context.certificate(jnp.zeros_like(state.point), solution.intercept, solution.slope),
            # A first stage that has stalled still lets the round finish.
            status=jnp.where(ready & (state.calls == round_calls), proposal.status, int(Status.RUNNING)),
            ready=ready,
        )

    def recover(self, context: Context, state: HybridState) -> Recovery:
        return self.problem.better(
            context, self._first_stage().recover(context, state.ascent), state.polished
        )

    def _first_stage(self) -> Subgradient:
        return Subgradient(Rotating(), self.step_rule)

    def _ends(self, state: HybridState) -> tuple[Array, ...]:
        """The calls of the first stage and of a round, and the steps of the third stage, as floats."""
        counts = self.dual_calls, self.averaging_calls, self.penalty_steps
        first, second, third = (jnp.asarray(count).astype(state.calls.dtype) for count in counts)
        return first, first + second, third
