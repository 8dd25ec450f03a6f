"""The alternating linearization bundle method, for an oracle's function plus a simple one."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Answer, Context, Method, Proposal, Recovery, Support
from jaxndo._src.domains import Box, Domain
from jaxndo._src.methods.bundle.alternation import Alternation, allows_uneven_scales, into_domain
from jaxndo._src.methods.bundle.cuts import check_max_cuts, default_capacity
from jaxndo._src.methods.bundle.gap_rule import GapBalance
from jaxndo._src.methods.bundle.model import Model
from jaxndo._src.methods.bundle.proximal import ProximalBundle, ProximalState
from jaxndo._src.methods.bundle.proximity import Proximity
from jaxndo._src.simple.base import Simple, Zero
from jaxndo._src.utils.layout import Layout
from jaxndo._src.utils.numerics import select
from jaxndo._src.utils.parts import require_at_least, require_fractions, require_positive, require_switches
from jaxndo._src.utils.pytree import Pytree, static
from jaxndo._src.utils.types import Scalar

VISIBLE = 0.02
"""A predicted descent below this part of the tolerance calls for a longer step."""
EFFORT = 2
"""The rows of the master problem change in every round, so in lockstep it needs more pivots than usual."""
LARGEST_FULL_SIZE = 200
"""Each round factors a matrix with a row for each cut, so the default store stops growing at this size."""
CLEAR_OF_ROUNDING = 4
"""A step is lengthened until it predicts this many times the rounding that its shortness causes."""


class AlternatingState(Pytree):
    """The method between two rounds.

    Attributes:
        proximal: The oracle's cuts, the center and the step size.
        simple_slope: The slope of the simple term's last linearization, `p_sigma`.
        loops: How often the subproblems have been solved anew for this model and step size.
        bound: The best minimum of the simple term plus a combination of cuts.
        proof: That combination.
    """

    proximal: ProximalState
    simple_slope: Array
    loops: Array
    bound: Array
    proof: Recovery


class AlternatingLinearization(Method):
    """Kiwiel's bundle method for `fun(x) + simple(x)`, where only `fun` is modelled by cuts.

    Every trial point is a proximal point of the simple term, so its zeros are exact and its curvature costs
    no oracle calls. The solution's `value`, bounds and certificate are those of the sum. For `maximize`, the
    objective is `fun(x) - simple(x)`.

    Args:
        simple: A term from `jaxndo.simple`, or a domain. By default there is only the solve's `domain`.
        max_cuts: How many cuts to keep, at least 2 (for each model of a `Sum`).
        descent_fraction: The part of the predicted descent that makes a point the center (`kappa`).
        loop_fraction: The subproblems are solved again, with no oracle call, until the whole model at the
            trial point bears out this part of the predicted descent.
        max_loops: The most such repeats in a row.
        step_rule: How the step size changes; by default `GapBalance()`.
        opening: The part of the first value that the first step is predicted to remove.
        second_order: Whether the weights are chosen with the derivative of the proximal point, which saves
            most loops. Turn it off for the printed method, or for a prox that JAX cannot differentiate.
        rescale: Whether very steep or flat variables get step sizes of their own. That needs a separable
            term, and no domain but a `Box`; by default they do where it is possible.

    Example:
        `minimize(loss, x0, method=AlternatingLinearization(simple=L1Norm(0.1)))`
    """

    simple: Simple | Domain | None = None
    max_cuts: int | None = static(default=None)
    descent_fraction: Scalar = 0.1
    loop_fraction: Scalar = 0.2
    max_loops: Scalar = 30
    step_rule: Proximity | None = None
    opening: Scalar = 0.3
    second_order: bool = static(default=True)
    rescale: bool | None = static(default=None)

    splits_sums: ClassVar[bool] = True
    iterative: ClassVar[bool] = True
    exact_points: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.simple, Simple | Domain | None):
            raise TypeError(f"simple must be a term such as L1Norm(0.1), or a domain, but is {self.simple!r}")
        check_max_cuts(self.max_cuts)
        require_fractions(self, "descent_fraction", "loop_fraction")
        require_at_least(self, 0, "max_loops")
        require_positive(self, "opening")
        require_switches(self, "second_order", "rescale")
        if not isinstance(self.step_rule, Proximity | None):
            raise TypeError(f"step_rule must be a rule such as GapBalance(), but is {self.step_rule!r}")

    def bind(self, layout: Layout, domain: Domain) -> tuple[Self, Domain]:
        simple: Any = Zero() if self.simple is None else self.simple
        if isinstance(self.simple, Domain):
            if not domain.unconstrained:
                raise ValueError("simple is a domain, so the solve cannot have another one")
            simple, domain = Zero(), simple.bind(layout)
        simple = simple.bind(layout)
        return self.replace(simple=simple, step_rule=self.step_rule or GapBalance()), simple.restrict(domain)

    def simple_term(self, context: Context, point: Array) -> Array | None:
        return None if isinstance(self.simple, Zero) else self._term.evaluate(point)

    @property
    def differentiable_term(self) -> Simple | None:
        return None if isinstance(self.simple, Zero) else self._term

    def with_full_store(self) -> Self:
        return self.replace(max_cuts=None)

    def init(self, context: Context, template: Answer) -> AlternatingState:
        (models, size), zero = template.subgradients.shape, jnp.zeros_like(context.tolerance)
        capacity = min(default_capacity(size, models), default_capacity(LARGEST_FULL_SIZE, models))
        of_term, of_bundle = self._split(context)
        method = ProximalBundle(max_cuts=self.max_cuts or capacity).replace(step_rule=self._rule)
        proximal = method.init(context.replace(domain=of_bundle), template)
        can_rescale = allows_uneven_scales(self._term, of_term)
        if self.rescale and not can_rescale:
            raise ValueError("rescale=True needs a separable simple term, and no domain but a Box")
        rescales = can_rescale if self.rescale is None else bool(self.rescale)
        model = proximal.model.replace(rescales=rescales, keeps_factors=False, effort=EFFORT)
        return AlternatingState(
            proximal=proximal.replace(model=model),
            simple_slope=jnp.zeros_like(context.start),
            loops=jnp.zeros((), jnp.int32),
            bound=jnp.full_like(zero, -jnp.inf),
            proof=model.bundle.recover(),
        )

    def update(self, context: Context, state: AlternatingState, answer: Answer) -> tuple[Any, Array]:
        # The descent test and the model's update are those of the proximal method.
        rule = self._rule
        if rule.needs_gap:
            rule = rule.replace(gap=context.best_value - context.lower, looped=state.loops > 0)
        method = ProximalBundle(descent_fraction=self.descent_fraction).replace(step_rule=rule)
        proximal, kind = method.update(context, state.proximal, answer)
        opening = proximal.model.opening_step(context, answer, self.opening)
        proximal = select(state.proximal.model.is_first(answer), proximal.replace(step=opening), proximal)
        return state.replace(proximal=proximal, loops=jnp.zeros_like(state.loops)), kind

    def propose(self, context: Context, state: AlternatingState) -> tuple[AlternatingState, Proposal]:
        proximal, (of_term, of_bundle) = state.proximal, self._split(context)
        alternation = Alternation(self._term, of_term, proximal.model.bundle, proximal.step)
        bundle, tangent = alternation.round(context, state.simple_slope, second_order=self.second_order)
        master = alternation.replace(bundle=bundle).master(tangent, proximal.model.value)
        point, simple_value = tangent.point, tangent.value
        if not of_bundle.unconstrained:
            bundle, point = into_domain(bundle, context, point)
            simple_value = self._term.evaluate(point)
        model = proximal.model.replace(bundle=bundle)

        modelled = simple_value + bundle.center_value + bundle.model_change(point)
        again = model.value - modelled < self.loop_fraction * master.descent
        unclear = CLEAR_OF_ROUNDING * alternation.rounding()[1]
        again &= master.descent > jnp.maximum(VISIBLE * context.tolerance, unclear)
        again &= state.loops < jnp.asarray(self.max_loops).astype(jnp.int32)
        slope = master.row / bundle.scale
        error = master.error + master.value_rounding(bundle, context, model.scaling.slopes)
        certificate = context.certificate(bundle.center, model.value - error, slope)
        stopping, decision = proximal.stopping.check(
            context, model, master.replace(ready=~again), certificate, VISIBLE, unclear
        )
        lengthened = decision.step > master.step
        proximal = proximal.replace(
            model=model,
            stopping=stopping,
            step=decision.step,
            descent=master.descent,
            attenuating=proximal.attenuating | (lengthened & (context.error > 0)),
        )
        loops = jnp.where(lengthened, 0, state.loops + again.astype(jnp.int32))

        recovery = bundle.recover()
        rounding = master.row_rounding(bundle, model.scaling.slopes) / bundle.scale
        bound = recovery.intercept + self._term.lowest_within(recovery.slope, rounding)
        proposal = Proposal(point, certificate, decision.status, decision.ready, bound, rounding)
        # A bound that was found far away keeps the rounding of that place.
        bound -= context.noise
        bound, proof = select(bound > state.bound, (bound, recovery), (state.bound, state.proof))
        return AlternatingState(proximal, tangent.slope, loops, bound, proof), proposal

    def recover(self, context: Context, state: AlternatingState) -> Recovery:
        proven = context.best_value - state.bound <= context.tolerance
        return select(proven, state.proof, state.proximal.model.bundle.recover())

    def support(self, context: Context, state: AlternatingState) -> Support:
        return state.proximal.model.bundle.support(context)

    def model(self, state: AlternatingState) -> Model:
        return state.proximal.model

    def with_model(self, state: AlternatingState, model: Model) -> AlternatingState:
        return state.replace(proximal=state.proximal.replace(model=model))

    def _split(self, context: Context) -> tuple[Domain, Domain]:
        """The domain of the simple subproblem, and that which the bundle keeps. One is the whole space."""
        domains = context.domain, Box().bind(context.layout)
        return domains if self._term.absorbs(context.domain) else domains[::-1]

    @property
    def _rule(self) -> Proximity:
        assert self.step_rule is not None, "the method is not bound"
        return self.step_rule

    @property
    def _term(self) -> Simple:
        assert isinstance(self.simple, Simple), "the method is not bound"
        return self.simple
