"""When to stop lengthening the steps near the optimum of a problem with many variables.

Long steps usually give a certificate soonest. At a degenerate vertex they do not: their cuts have large
errors, the aggregate slope falls ever more slowly, and each master problem takes hundreds of pivots. Short
steps gather cuts that are tight at the vertex, and reach it exactly. So the method goes back to them for a
while whenever the long ones stop paying.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxndo._src.core.method import Context
from jaxndo._src.methods.bundle.aggregate import Master
from jaxndo._src.methods.bundle.stopping import MIN_VISIBLE_DESCENT, NEAR_THE_END, StopDecision, StoppingTest
from jaxndo._src.utils.numerics import norm, select
from jaxndo._src.utils.pytree import Pytree

PATIENCE = 30
"""The calls in which long steps must halve the aggregate slope."""


class Lengthening(Pytree):
    """How the long steps have fared.

    Attributes:
        short_step: The step size before they began; infinite if they have not.
        slope: The length of the aggregate slope when it was last halved.
        waited: The calls since then.
        pause: The calls left in which no step is lengthened.
    """

    short_step: Array
    slope: Array
    waited: Array
    pause: Array

    @classmethod
    def empty(cls, context: Context) -> Self:
        """Before the first long step."""
        unknown, zero = jnp.full_like(context.tolerance, jnp.inf), jnp.zeros((), jnp.int32)
        return cls(short_step=unknown, slope=unknown, waited=zero, pause=zero)

    def is_paused(self, context: Context, master: Master) -> Array:
        """Whether the step is left as it is. One that predicts mere rounding never is."""
        return (self.pause > 0) & (master.descent > MIN_VISIBLE_DESCENT * context.noise)

    def review(
        self, context: Context, master: Master, stopping: StoppingTest, decision: StopDecision
    ) -> tuple[Self, StoppingTest, StopDecision]:
        """Take in the stopping test's decision, and overrule its step size if a pause begins."""
        paused, calls = self.is_paused(context, master), decision.ready.astype(jnp.int32)
        fresh = self.empty(context)
        pausing = fresh.replace(pause=jnp.where(stopping.passed, 0, self.pause - calls))

        slope, lengthened = norm(master.row), decision.step > master.step
        halved = slope < self.slope / 2
        going_on = fresh.replace(
            short_step=jnp.minimum(self.short_step, jnp.where(lengthened, master.step, jnp.inf)),
            slope=jnp.where(halved, slope, self.slope),
            waited=jnp.where(halved | stopping.passed, 0, self.waited + calls),
        )
        under_way = jnp.isfinite(going_on.short_step) & (master.descent <= NEAR_THE_END * context.tolerance)
        gives_up = under_way & (going_on.waited > PATIENCE)
        after = select(paused, pausing, select(under_way, going_on, fresh))
        # A vertex takes about a cut for each variable.
        after = select(gives_up, fresh.replace(pause=jnp.int32(master.row.size)), after)

        # A short step that fails is no evidence of convergence.
        stopping = select(gives_up, stopping.cleared(), stopping.replace(passed=stopping.passed & ~paused))
        step = jnp.where(gives_up, going_on.short_step, decision.step)
        return after, stopping, decision.replace(ready=decision.ready & ~gives_up, step=step)
