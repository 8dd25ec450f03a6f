"""The five convex large-scale problems, at 1,000 variables, against NonOpt's published figures."""

import jaxndo as ndo
from benchmarks.support import common
from jaxndo import problems

# NonOpt's value, its function evaluations, and the method that suits the problem. Chained CB3 II's value is
# published as 1998.000, and anything that rounds to that counts.
CASES = {
    "MaxQ": (problems.maxq, 9.9e-3, 5825, ndo.RAlgorithm),
    "MxHilb": (problems.hilbert, 2.0e-6, 1963, ndo.RAlgorithm),
    "Chained LQ": (problems.chained_lq, -1412.799, 5553, ndo.Subgradient),
    "Chained CB3 I": (problems.chained_cb3_1, 1998.001, 11832, ndo.Subgradient),
    "Chained CB3 II": (problems.chained_cb3_2, 1998.0005, 487, ndo.ProximalBundle),
}
RTOL = 1e-8
"""Three of those values are nearer to the optimum than the default tolerance asks for."""


def calls_to_reach(value, problem, method, calls):
    # The cutoff only ends the solve: no method is told of it.
    solution = problem.solve(method=method, rtol=RTOL, max_calls=calls, cutoff=value)
    assert solution.lower <= problem.optimum <= solution.value + 1e-9, solution
    return f"{solution.calls:,}" if solution.value <= value else f"not met: {solution.value:.8g}"


def main():
    quick = common.start(__doc__).quick
    rows = []
    for name in ["Chained CB3 II"] if quick else CASES:
        build, value, calls, method = CASES[name]
        default, suited = (
            calls_to_reach(value, build(1000), own(), calls) for own in (ndo.ProximalBundle, method)
        )
        rows.append([name, value, f"{calls:,}", default, f"`{method.__name__}()`", suited])
    header = ["Problem", "NonOpt's value", "Its evaluations", "Our default", "Our best method", "Its calls"]
    common.table("Calls until NonOpt's value is reached, within its evaluations", header, rows)


if __name__ == "__main__":
    main()
