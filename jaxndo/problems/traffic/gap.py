"""Any method on the dual of a flow problem, stopped by the gap to the best feasible flows."""

import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.status import Status, first_that_holds
from jaxndo._src.domains import Domain
from jaxndo._src.methods.bundle.model import Model
from jaxndo._src.objective.total import Objective
from jaxndo._src.utils.layout import Layout
from jaxndo._src.utils.numerics import dot, epsilon, select
from jaxndo._src.utils.pytree import Pytree, static
from jaxndo._src.utils.types import PyTree, Scalar, Switch
from jaxndo.method import Answer, Certificate, Context, Method, Proposal, Recovery
from jaxndo.problems.traffic.costs import LinkCost
from jaxndo.problems.traffic.metric import REVIEW_EVERY, link_scales

ROUNDING = 64
"""The rounding errors by which the demand must exceed the capacities to be proven not to fit."""


class GapState(Pytree):
    """The method's own state, the best flows with their cost, and whether the demand is proven not to fit."""

    inner: PyTree
    best: Recovery
    cost: Array
    overloaded: Array


def _inherited(name: str) -> Any:
    return property(lambda self: getattr(self.method, name))


class UntilGap(Method):
    """Runs `method` on an oracle whose primal answers end with the link flows.

    Attributes:
        sound: Whether the problem's data is valid. If not, the solve ends at once.
        lower_bound: On the least cost. The solve ends with `CUTOFF` within the tolerance of it.
        cutoff: It also does so at this cost.
        scales_links: Whether the method's metric is to follow the links' curvatures at the best flows.
    """

    method: Method
    cost: LinkCost
    sound: Switch
    lower_bound: Scalar
    cutoff: Scalar
    scales_links: bool = static(default=False)

    splits_sums = _inherited("splits_sums")
    iterative = _inherited("iterative")
    exact_points = _inherited("exact_points")
    lanes = _inherited("lanes")

    def attach(self, objective: Objective) -> Self:
        return self.replace(method=self.method.attach(objective))

    def bind(self, layout: Layout, domain: Domain) -> tuple[Self, Domain]:
        method, domain = self.method.bind(layout, domain)
        return self.replace(method=method), domain

    def default_max_calls(self, size: int) -> int:
        return self.method.default_max_calls(size)

    def simple_term(self, context: Context, point: Array) -> Array | None:
        return self.method.simple_term(context, point)

    def init(self, context: Context, template: Answer) -> GapState:
        zero = jnp.zeros_like(context.tolerance)
        nothing = Recovery(template.subgradient, zero, template.primals)
        inner = self.method.init(_without_own_stop(context), template)
        return GapState(
            inner=inner, best=nothing, cost=jnp.full_like(zero, jnp.inf), overloaded=jnp.zeros((), bool)
        )

    def update(self, context: Context, state: GapState, answer: Answer) -> tuple[GapState, int | Array]:
        inner, kind = self.method.update(_without_own_stop(context), state.inner, answer)
        if self.scales_links:
            due = context.calls % REVIEW_EVERY == 0
            rescale = functools.partial(self._rescale, _flows(context, state.best.primals))
            inner = context.when(due, rescale, inner)
        # At these prices no routing pays less than this one, so none fits if full links would pay no more.
        prices = answer.point
        flows = _flows(context, answer.primals)
        at_limits = jnp.sum(jnp.where(prices > 0, prices * self.cost.flow_limit(), 0))
        overloaded = dot(prices, flows) > (1 + ROUNDING * epsilon(prices)) * at_limits
        return state.replace(inner=inner, overloaded=overloaded), kind

    def propose(self, context: Context, state: GapState) -> tuple[GapState, Proposal]:
        inner, proposal = self.method.propose(_without_own_stop(context), state.inner)
        recovery = self.method.recover(_without_own_stop(context), inner)
        cost = jnp.sum(self.cost.cost(_flows(context, recovery.primals)))
        best, cost = select(cost <= state.cost, (recovery, cost), (state.best, state.cost))
        near_bound = (self.lower_bound <= cost) & (cost <= self.lower_bound + context.tolerance)
        verdict = jnp.asarray(proposal.status, jnp.int32)
        status = first_that_holds(
            (~self.sound | state.overloaded, Status.INFEASIBLE),
            (near_bound | (cost <= self.cutoff), Status.CUTOFF),
            (verdict == int(Status.CONVERGED), Status.STALLED),
            (verdict != int(Status.RUNNING), verdict),
        )
        # By weak duality, no value of the dual is below minus that cost.
        zeros = jnp.zeros_like(proposal.point)
        flat = Certificate(subgradient=zeros, error=context.best_value + cost)
        state = state.replace(inner=inner, best=best, cost=cost)
        return state, Proposal(
            point=proposal.point, certificate=flat, status=status, ready=proposal.ready, slope_rounding=zeros
        )

    def model(self, state: GapState) -> Model | None:
        return self.method.model(state.inner)

    def with_model(self, state: GapState, model: Model) -> GapState:
        return state.replace(inner=self.method.with_model(state.inner, model))

    def recover(self, context: Context, state: GapState) -> Recovery:
        return state.best

    def _rescale(self, flows: Array, inner: PyTree) -> PyTree:
        model = self.method.model(inner)
        assert model is not None
        bundle = model.bundle.rescale(link_scales(self.cost, flows, model.bundle.scale))
        return self.method.with_model(inner, model.replace(bundle=bundle))


def _flows(context: Context, primals: Array) -> Array:
    return primals.ravel()[-context.start.size :]


def _without_own_stop(context: Context) -> Context:
    """A tolerance on the primal that cannot be met keeps a method from stopping on its own estimate."""
    return context.replace(primal_tol=-jnp.ones_like(context.tolerance), inequality=context.start < -jnp.inf)
