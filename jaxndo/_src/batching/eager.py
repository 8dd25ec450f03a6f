"""A solve outside any transformation. The host calls its program burst by burst, so Ctrl-C gets through."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxndo._src.backend.compiling import CompilerOptions, quick_compile_options
from jaxndo._src.batching.batch import Batch
from jaxndo._src.batching.lanes import Budget, Lanes, work
from jaxndo._src.batching.pacing import BURST_SECONDS, next_passes
from jaxndo._src.batching.progress import Bar, Progress
from jaxndo._src.batching.schedule import Kernel, choose_schedule
from jaxndo._src.core.results import Solution
from jaxndo._src.driver.call import Options
from jaxndo._src.driver.task import Task

SMALL_SOLVE_PASSES = 128
"""The first burst of a solve that fits a kernel. Its rounds are short beside the cost of a pause."""


class Build(NamedTuple):
    """The arguments of `choose_schedule`."""

    keep_state: bool
    chunk_size: int | None
    on_cpu: bool


def burst_program(build: Build) -> jax.stages.Wrapped:
    """`work` as the program that the host calls. One serves every budget."""
    return _jitted_work(quick_compile_options() if build.on_cpu else ())


@functools.cache
def _jitted_work(options: CompilerOptions) -> jax.stages.Wrapped:
    return jax.jit(work, donate_argnames="lanes", compiler_options=dict(options))


def blank_lanes(batch: Batch[Task], build: Build) -> Lanes:
    """The lanes for a first burst, made on the host so that nothing is compiled for them."""
    traced = _blank.trace(batch, build)
    return traced.out_tree.unflatten(np.zeros(leaf.shape, leaf.dtype) for leaf in traced.jaxpr.out_avals)


@functools.partial(jax.jit, static_argnums=1)
def _blank(batch: Batch[Task], build: Build) -> Lanes:
    return Lanes.blank(batch, choose_schedule(batch, *build), pauses=True)


@dataclasses.dataclass
class Pacer:
    """Gives a program the budgets that make it pause often enough, and end at a deadline.

    Attributes:
        program: A `burst_program`.
        deadline: By `time.perf_counter`.
        burst_seconds: The time from one pause to the next.
        passes: The next budget. The first is granted even after the deadline, so that there is a best point.
        expired: Whether the deadline had passed at the last pause.
    """

    program: Callable[[Batch[Task], Lanes, Budget], Lanes]
    deadline: float
    burst_seconds: float = BURST_SECONDS
    passes: int = 1
    expired: bool = False

    def advance(self, batch: Batch[Task], lanes: Lanes, wanted: int) -> Lanes:
        """Run one burst, and wait for it. Threads may do so at once, and then learn from each other."""
        began, granted = time.perf_counter(), self.passes
        lanes = self.program(batch, lanes, Budget.of(granted, wanted, self.expired))
        made, now = granted - int(lanes.passes), time.perf_counter()
        passes = next_passes(made, now - began, min(self.burst_seconds, self.deadline - now))
        # A burst that ran out of work says little about how long a full one takes.
        self.passes = passes if made == granted else min(max(passes, made), granted)
        self.expired = now >= self.deadline
        return lanes


def solve_eagerly(task: Task, options: Options) -> Solution:
    """Solve one instance, whose arrays are known and on one device."""
    batch, device = Batch.of(task), _committed_device(task)
    build = Build(options.keep_state, None, (device or default_device()).platform == "cpu")
    program, lanes = burst_program(build), blank_lanes(batch, build)
    if device is not None:
        # The later lanes will be tied to the device, and one program must take them all.
        lanes = jax.device_put(lanes, device)
    # With a clock to read, the first burst has no budget, and only compiles.
    is_watched = options.max_seconds is not None or options.delay is not None
    passes = 0 if is_watched or lanes.schedule.kernel is Kernel.METHOD else SMALL_SOLVE_PASSES
    lanes = program(batch, lanes, Budget.of(passes, 1))
    if passes and lanes.finished:
        return lanes.solutions
    lanes = jax.block_until_ready(lanes)
    seconds = math.inf if options.max_seconds is None else options.max_seconds
    pacer = Pacer(program, time.perf_counter() + seconds, passes=max(passes, 1))
    with contextlib.closing(Bar(1, options.delay)) as bar:
        while True:
            lanes = pacer.advance(batch, lanes, 1)
            if options.delay is not None:
                bar.show(
                    Progress.of(jax.device_get(lanes.solutions.replace(state=None)), int(lanes.finished))
                )
            if lanes.finished:
                return lanes.solutions


def default_device() -> jax.Device:
    """Where JAX puts an array that is tied to no device."""
    (device,) = jax.device_put(np.int32(0)).devices()
    return device


def _committed_device(task: Task) -> jax.Device | None:
    tied = (leaf for leaf in jax.tree.leaves(task) if isinstance(leaf, jax.Array) and leaf.committed)
    return next((device for leaf in tied for device in leaf.devices()), None)
