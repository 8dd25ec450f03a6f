"""Dantzig-Wolfe bounds beside plain column generation, and two-stage programs beside the extensive form."""

import argparse
import sys

import jax
import numpy as np

from benchmarks.support import common
from benchmarks.support.column_generation import column_generation
from benchmarks.support.direct_solvers import HIGHS_SOLVERS, linear_by_clarabel
from jaxndo import Status, problems
from jaxndo.cli.smps import GROUPS
from jaxndo.problems.blocks.pricing import Pricer
from jaxndo.problems.highs import on_all_cores
from tests.support import instances
from tests.support.instances import relative_error
from tests.support.linear_programs import assignment_program, in_highs, optimum

SHARE_OF_ROUNDS = 0.7
AIM = 5
"""HiGHS is stopped once it has taken this many times our time."""


def checked(name, solution, expected):
    """The error of a solve, which must have succeeded."""
    error = relative_error(solution.value, expected)
    if not (solution.success and error <= 1e-6):
        sys.exit(f"{name} ends {Status(int(solution.status)).name} at {solution.value}, not at {expected}")
    return f"{error:.0e}"


def after_compiling(build):
    """A problem, its solution, and the time to build and solve it once a problem of its shape has run."""
    build().solve(max_calls=1)
    return common.clock(lambda: (problem := build(), problem.solve()))


def block_models(known):
    if not known:
        model = assignment_program(jax.device_get(problems.random_assignment(jax.random.key(0), 3, 12)))
        yield (
            "generated",
            model._replace(upper=np.ones(36), integer=~model.integer),
            np.r_[0:3, [-1] * 12],
            None,
        )
    for name, entry in known["blocks"].items() if known else ():
        yield name, *instances.block_model(name), entry


def against_column_generation(name, model, labels, entry):
    (dual, solution), seconds = after_compiling(lambda: problems.block_dual(model, blocks=labels))

    def plain():
        pricers = [Pricer(block.model) for block in dual.host.oracle.structure.blocks]
        price_one = lambda pair: pair[0].price(pair[1], np.abs(pair[1])).x
        price = lambda costs: on_all_cores(price_one, list(zip(pricers, costs, strict=True)))
        return column_generation(model, dual.linking_rows, dual.block_columns, price)

    peer, peer_seconds = common.clock(plain)
    expected = entry["value"] if entry else peer.value
    assert relative_error(peer.value, expected) <= 1e-6, f"column generation is wrong on {name}"
    cells = [name, f"{dual.lp_bound:.7g}", f"{expected:.7g}", checked(name, solution, expected)]
    return cells, [dual.host.oracle.rounds, peer.rounds, seconds, peer_seconds]


def blocks(known, _):
    cells, costs = zip(*(against_column_generation(*case) for case in block_models(known)), strict=True)
    total = np.sum(costs, axis=0)
    rows = [
        [*first, int(rounds), int(peer_rounds), f"{seconds:.2f}", f"{peer_seconds:.2f}"]
        for first, (rounds, peer_rounds, seconds, peer_seconds) in zip(
            [*cells, ["Total", "", "", ""]], [*costs, total], strict=True
        )
    ]
    header = ["Model", "LP bound", "Bound", "Error", "Rounds", "Peer's rounds", "Seconds", "Peer's seconds"]
    common.table("Against plain column generation", header, rows)
    met = total[0] <= SHARE_OF_ROUNDS * total[1] and total[2] < total[3]
    return [] if met or not known else [f"{SHARE_OF_ROUNDS:.0%} of column generation's rounds, in less time"]


def programs(known, _):
    """With integers the value is a bound; on these two files it is the optimum too."""
    rows = []
    for name in [*known["smps_general"], "4node"]:
        program = instances.stochastic_program(name)
        solution = problems.two_stage(program, GROUPS).solve()
        published = known["smps_general"].get(name)
        expected = published["value"] if published else optimum(problems.extensive_form(program))
        cells = f"{expected:.10g}", checked(name, solution, expected), int(solution.calls)
        rows.append([name, len(program.probabilities), *cells, Status(int(solution.status)).name])
    header = ["Program", "Scenarios", "Extensive form", "Error", "Calls", "Status"]
    common.table("Random costs, random matrices and integers", header, rows)
    return []


def by_highs(model, limit):
    """The optimum, the seconds and the name of HiGHS's faster solver; `None` if neither ends in time."""
    best = None
    for solver in ("dual simplex", "interior point"):
        highs = in_highs(model, time_limit=best[1] if best else limit, **HIGHS_SOLVERS[solver])
        _, seconds = common.clock(highs.run)
        if highs.getModelStatus().name == "kOptimal":
            best = highs.getObjectiveValue(), seconds, solver
    return best


def extensive(known, scenarios):
    rows, slower = [], []
    for name in ("storm", "ssn"):
        program = instances.stochastic_program(name, scenarios)
        (_, solution), seconds = after_compiling(lambda: problems.two_stage(program, GROUPS))  # noqa: B023
        model = problems.extensive_form(program)
        if found := by_highs(model, AIM * seconds):
            value, peer_seconds, solver = found
            peer = f"{peer_seconds:.1f}, {solver}", f"**{peer_seconds / seconds:.1f}**", ""
            slower += [f"faster than HiGHS on {name}"] * (seconds >= peer_seconds)
        else:
            value, peer_seconds = linear_by_clarabel(model)
            peer = f"over {AIM * seconds:.0f}", f"**over {AIM}**", f"{peer_seconds:.0f}"
        ours = checked(name, solution, value), int(solution.calls), f"{seconds:.1f}"
        rows.append([name, f"{value:.9g}", *ours, *peer])
    header = ["Program", "Optimum", "Error", "Calls", "Seconds", "HiGHS's seconds", "Times as fast"]
    title = f"{scenarios:,} sampled scenarios, against HiGHS on the extensive form"
    common.table(title, [*header, "Clarabel's seconds"], rows)
    return slower


def main():
    parts = {part.__name__: part for part in (blocks, programs, extensive)}
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scenarios", type=int, default=1000, help="of storm and ssn")
    options = common.start(__doc__, parser=parser)
    known = None if options.quick else common.references()
    chosen = options.only if known else ["blocks"]
    if missed := [what for name in chosen for what in parts[name](known, options.scenarios)]:
        common.miss("; ".join(missed))


if __name__ == "__main__":
    main()
