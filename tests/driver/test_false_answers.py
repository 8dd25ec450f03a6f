"""No false answer on planted fits. Every method runs in lockstep in both precisions."""

import jax
import numpy as np
import pytest

import jaxndo as ndo
from tests.support.false_answers import Case, draw, examine, objective, solve

IN_LOCKSTEP = {
    "ProximalBundle": ("box", "none"),
    "DoublyStabilizedBundle": ("none", "ball"),
    "DescentLevel": ("simplex", "none"),
    "Level": ("box", "simplex"),
    "LevelSet": ("ball", "box"),
    "AlternatingLinearization": ("L1 term", "none"),
    "RAlgorithm": ("none", "none"),
    "HybridPrimalDual": ("box", "none"),
}
CASES = [
    Case(method, name, dtype, "lockstep")
    for method, names in IN_LOCKSTEP.items()
    for name, dtype in zip(names, (np.float32, np.float64), strict=True)
]


def assert_none_false(findings):
    for name in ("false_success", "wrong_bound", "wrong_not_convex", "wrong_other"):
        assert not getattr(findings, name).any(), (name, np.flatnonzero(getattr(findings, name)))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.method}-{case.dtype.__name__}")
@pytest.mark.long
def test_every_method_in_lockstep(case):
    instances = draw(case, 8, conditions=(1, 10, 100))
    solutions = solve(case, instances, max_calls=300)
    findings = examine(case, instances, solutions)
    assert solutions.value.dtype == case.dtype
    assert_none_false(findings)
    if case.has_stopping_test:
        assert findings.unfinished.sum() <= (1 if case.dtype == np.float32 else 0)
    else:
        optimum = objective(instances.minimizer, instances)
        left = (solutions.value - optimum) / (objective(instances.start, instances) - optimum + 1e-300)
        assert np.median(left) < 1e-2


@pytest.mark.optimized
def test_the_default_method_under_constraints_in_float32_at_every_condition_number():
    case = Case("ProximalBundle", "linear constraints", np.float32, "chunked")
    instances = draw(case, 1500)
    findings = examine(case, instances, solve(case, instances))
    assert_none_false(findings)
    assert findings.unfinished[instances.condition <= 100].mean() < 0.02


@pytest.mark.long
@pytest.mark.optimized
def test_a_vertex_with_a_value_of_zero_is_proven_by_its_own_cut():
    case = Case("AlternatingLinearization", "simplex", np.float32, "chunked")
    instances = draw(case, 500, conditions=(1, 10, 100))
    findings = examine(case, instances, solve(case, instances))
    assert_none_false(findings)
    assert findings.unfinished.mean() < 0.02


@pytest.mark.long
@pytest.mark.optimized
def test_level_steps_that_are_all_rounding_do_not_lead_far_away():
    case = Case("Level", "none", np.float32, "lockstep")
    instances = draw(case, 300, conditions=(1, 10, 100))
    instances = jax.tree.map(lambda part: part[[45, 62, 139, 233, 275]], instances)
    solutions = solve(case, instances, max_calls=400)
    near = solutions.value - objective(instances.minimizer, instances) < 10 * solutions.tolerance
    assert near.sum() >= 4  # each path depends on the machine's rounding


@pytest.mark.optimized
def test_thousands_of_averaged_cuts_give_no_wrong_bound():
    case = Case("Subgradient", "simplices", np.float64, "chunked")
    instances = jax.tree.map(lambda part: part[600:700], draw(case, 3000))
    assert_none_false(examine(case, instances, solve(case, instances)))


@pytest.mark.long
@pytest.mark.optimized
def test_alternating_linearization_survives_a_master_problem_that_loses_its_weights():
    case = Case("AlternatingLinearization", "projection", np.float64, "lockstep")
    instances = jax.tree.map(lambda part: part[[43, 46, 264]], draw(case, 500))
    assert_none_false(examine(case, instances, solve(case, instances)))


@pytest.mark.long
@pytest.mark.optimized
@pytest.mark.parametrize(
    "case",
    [
        Case("DescentLevel", "ball", np.float64, "chunked"),
        Case("AlternatingLinearization", "product", np.float64, "chunked"),
    ],
    ids=lambda case: case.method,
)
def test_steps_do_not_shrink_to_nothing_on_a_set_that_is_kept_by_projection(case):
    instances = draw(case, 300, conditions=(1, 10, 100))
    findings = examine(case, instances, solve(case, instances))
    assert_none_false(findings)
    assert findings.unfinished.mean() < 0.02


def test_the_search_sees_false_answers():
    case = Case("ProximalBundle", "linear constraints", np.float64, "chunked")
    instances = draw(case, 5, conditions=(1,))
    optimum = objective(instances.minimizer, instances)
    tolerance = 1e-6 * (np.abs(optimum) + np.abs(instances.loose_bound))
    x, normal = instances.minimizer.copy(), instances.region.normals[3, 0]
    x[3] += 2 * normal / (normal @ normal)
    # A point of the set that is worse: on the way from the minimizer into it.
    x[1] -= 0.01 * instances.region.normals[1, 0] / np.sum(instances.region.normals[1, 0] ** 2)
    solutions = ndo.Solution(
        x=x,
        value=optimum + tolerance * np.array([0.9, 1.1, 0, 0, 0]),
        status=np.array([ndo.Status.OPTIMAL] * 4 + [ndo.Status.NOT_CONVEX]),
        calls=None,
        tolerance=tolerance,
        lower=optimum + tolerance * np.array([0, 0, 1e-3, 0, 0]),
        upper=None,
        certificate=None,
    )
    findings = examine(case, instances, solutions)
    assert np.flatnonzero(findings.false_success).tolist() == [1, 3]
    assert np.flatnonzero(findings.wrong_bound).tolist() == [2]
    assert np.flatnonzero(findings.wrong_not_convex).tolist() == [4]
