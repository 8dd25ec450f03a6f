"""The default method with hundreds of variables: its time to 1e-4 beside a peer, and its successes."""

import argparse
import runpy

import jax
import numpy as np

import jaxndo as ndo
from benchmarks.support import common
from tests.support import large

TARGET, MAX_CALLS = 1e-4, 4000
MAX_TIME_RATIO, MIN_PROMPT, MIN_FINISHED = 0.5, 0.9, 0.8


def measure(fun, x0, domain, reference, finish):
    """Calls and seconds to the target, the peer's seconds, and the calls to a success at two tolerances."""
    optimum, peer_seconds = reference()
    solve = lambda rtol, cutoff, calls: ndo.minimize(
        fun, x0, domain=domain, rtol=rtol, cutoff=cutoff, max_calls=calls
    )
    program = common.compiled(solve, 1e-6, -np.inf, MAX_CALLS)[0]
    # The cutoff only ends the solve: the method is not told of it.
    near, seconds = common.clock(lambda: program(1e-6, optimum + TARGET * abs(optimum), MAX_CALLS))
    reached = near.value - optimum <= TARGET * abs(optimum)

    def calls_to_success(rtol, calls):
        solution = program(rtol, -np.inf, calls)
        slack = 1e-7 * abs(optimum)  # the peer's own accuracy
        assert solution.lower <= optimum + slack, solution
        assert not solution.success or solution.value - optimum <= solution.tolerance + slack, solution
        return int(solution.calls) if solution.success else None

    prompt = calls_to_success(TARGET, 3 * int(near.calls) + 500)
    finished = calls_to_success(1e-6, ndo.ProximalBundle().default_max_calls(np.size(x0))) if finish else None
    return int(near.calls) if reached else None, seconds, peer_seconds, prompt, finished


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "--problems", metavar="FILE", help="other problems, laid out as tests/support/large.py"
    )
    parser.add_argument("--seeds", type=int, default=1, help="instances of each problem")
    parser.add_argument("--no-finish", action="store_true", help="leave out the solves to 1e-6")
    options = common.start(__doc__, one_core=True, parser=parser)
    module = runpy.run_path(options.problems) if options.problems else vars(large)
    cases = [(name, seed) for name in module["PROBLEMS"] for seed in range(options.seeds)]
    rows, ratios, prompts, finishes = [], [], [], []
    for name, seed in [("medians", 0)] if options.quick else cases:
        posed = module["problem"](name, seed, **({"size": 150} if options.quick else {}))
        calls, seconds, peer, prompt, finished = measure(*posed, not options.no_finish)
        ratios.append(seconds / peer)
        prompts.append(prompt is not None)
        finishes.append(finished is not None)
        shown = [f"{count:,}" if count else "none" for count in (calls, prompt, finished)]
        rows.append(
            [name, np.size(posed[1]), shown[0], f"{seconds:.2f}", f"{seconds / peer:.2f}", *shown[1:]]
        )
        jax.clear_caches()
    mean = np.exp(np.nanmean(np.log(ratios)))
    counts = [f"{sum(found)} of {len(found)}" for found in (prompts, finishes)]
    rows.append(["Geometric mean, or count", "", "", "", f"{mean:.2f}", *counts])
    header = ["Problem", "Variables", "Calls to 1e-4", "Seconds", "Over the peer's"]
    common.table("The default method", [*header, "Calls to a success at 1e-4", "At 1e-6"], rows)

    misses = [f"the time is {mean:.2f} of the peer's"] * bool(mean > MAX_TIME_RATIO)
    misses += [f"{counts[0]} succeed promptly at 1e-4"] * bool(np.mean(prompts) < MIN_PROMPT)
    misses += [f"{counts[1]} succeed at 1e-6"] * bool(
        np.mean(finishes) < MIN_FINISHED and not options.no_finish
    )
    if misses and not options.quick:
        common.miss("; ".join(misses))


if __name__ == "__main__":
    main()
