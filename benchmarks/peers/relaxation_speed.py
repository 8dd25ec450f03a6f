"""Times on one core: set covering and branch-and-bound nodes beside HiGHS, and `jaxndo solve`."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxndo as ndo
from benchmarks.support import common
from benchmarks.support.direct_solvers import HIGHS_SOLVERS
from jaxndo import formats, problems
from tests.support.instances import relative_error
from tests.support.linear_programs import cover_program, in_highs
from tests.support.nodes import bound_nodes, highs_nodes, random_nodes

LARGE_FILES = [("orlib/scp", "scpnrg1.txt"), ("orlib/scp", "rail507.txt"), ("tsplib", "pr1002.tsp")]


def highs_cover(data, options):
    """The LP bound of a set covering problem, and HiGHS's own time for it."""
    model = in_highs(cover_program(data), **options)
    _, seconds = common.clock(model.run)
    return model.getObjectiveValue(), seconds


def cover(known):
    """The solver is not told the optimum: the cutoff only ends the run, and changes no step."""
    if known:
        name, data = "rail507", formats.read_set_cover(common.DATA / "orlib/scp/rail507.txt")
    else:
        name, data = "a generated cover", jax.device_get(problems.random_set_cover(jax.random.key(0)))
    peers = {solver: highs_cover(data, options) for solver, options in HIGHS_SOLVERS.items()}
    optimum, fastest = min(peers.values(), key=lambda peer: peer[1])
    method = ndo.Subgradient(ndo.directions.Volume())
    solve = lambda problem: problem.solve(method=method, cutoff=0.999 * optimum)
    solution, seconds, compiling = common.compile_and_clock(solve, problems.set_cover_dual(data))
    assert 0.999 * optimum <= solution.lower <= optimum * (1 + 1e-9)
    rows = [
        [f"HiGHS, {solver}", f"{value:.6f}", "", f"{time:.2f}", ""] for solver, (value, time) in peers.items()
    ]
    ours = [f"{solution.lower:.6f}", int(solution.calls), f"{seconds:.2f}", f"{fastest / seconds:.1f}"]
    rows.append([f"Volume algorithm ({compiling:.1f} s to compile)", *ours])
    header = ["Solver", "Bound", "Calls", "Seconds", "Times as fast"]
    common.table(f"Within 0.1% of the LP bound of {name}", header, rows)


def nodes(known):
    data = jax.tree.map(np.array, problems.random_assignment(jax.random.key(0)))
    allowed, cutoffs, prices = random_nodes(data, 1000)
    found, seconds, compiling = common.compile_and_clock(bound_nodes, data, allowed, cutoffs, prices)
    optima, peer_seconds = highs_nodes(data, allowed, cutoffs)
    pruned, solved = np.array(found.status == ndo.Status.CUTOFF), np.array(found.success)
    assert np.all(pruned | solved) and np.all(optima[pruned] >= cutoffs[pruned] * (1 - 1e-9))
    capped = lambda bounds: np.minimum(np.array(bounds), cutoffs)
    np.testing.assert_allclose(capped(found.lower), capped(optima), rtol=1e-6)
    ours = [pruned.sum(), f"{np.mean(found.calls):.0f}", f"{seconds:.2f}", f"{peer_seconds / seconds:.1f}"]
    rows = [
        [
            "HiGHS, dual simplex from the root's basis",
            np.sum(optima >= cutoffs),
            "",
            f"{peer_seconds:.2f}",
            "",
        ],
        [f"One vmapped call ({compiling:.1f} s to compile)", *ours],
    ]
    header = ["Solver", "Pruned", "Mean calls", "Seconds", "Times as fast"]
    common.table("1,000 nodes of an assignment problem with 10 agents and 100 jobs", header, rows)


def clustered_cities(path, cities=1000):
    """Write a TSPLIB file of cities around random centers, as in the DIMACS challenge's clustered set."""
    rng = np.random.default_rng(7)
    centers = rng.uniform(0, 1e6, (cities // 100, 2))
    points = rng.choice(centers, cities) + rng.normal(size=(cities, 2)) * 1e6 / cities**0.5
    header = f"TYPE: TSP\nDIMENSION: {cities}\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION"
    np.savetxt(path, np.c_[1 : cities + 1, points], "%d", header=header, comments="")
    return path


def command(path, optimum):
    """The whole command, from Python's start to its end."""
    words = [sys.executable, "-m", "jaxndo", "solve", str(path), "--rtol", "1e-4", "--json", "--no-cache"]
    ended, seconds = common.clock(lambda: subprocess.run(words, capture_output=True))
    line = json.loads(ended.stdout)
    lower, upper = line["lower"], line["upper"]
    assert optimum is None or lower * (1 - 1e-9) <= optimum <= upper * (1 + 1e-9), f"wrong bounds on {path}"
    error = relative_error(lower, optimum or upper)
    missed = ended.returncode != 0 or error > 1e-4
    return [path.name, f"{error:.0e}", line["calls"], line["status"], f"{seconds:.0f}"], missed


def commands(known):
    if not known:
        return
    optimum = lambda folder, name: known[folder][name.removesuffix(".tsp")]["value"]
    results = [command(common.DATA / folder / name, optimum(folder, name)) for folder, name in LARGE_FILES]
    with tempfile.TemporaryDirectory() as folder:
        results.append(command(clustered_cities(Path(folder, "clustered.tsp")), None))
    rows, misses = zip(*results, strict=True)
    common.table("jaxndo solve --rtol 1e-4", ["File", "Relative error", "Calls", "Status", "Seconds"], rows)
    if any(misses):
        common.miss("four digits and a success on each large file")


def main():
    parts = {part.__name__: part for part in (cover, nodes, commands)}
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = common.start(__doc__, one_core=True, parser=parser)
    known = None if options.quick else common.references()
    for name in ["cover"] if options.quick else options.only:
        parts[name](known)


if __name__ == "__main__":
    main()
