"""The boxes that hold optimal multipliers: a solve over one must prove the value that HiGHS finds."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxndo as ndo
from jaxndo import problems
from jaxndo.formats.set_cover import SetCover
from tests.support.linear_programs import cover_program


def subtour_program(distances):
    cities = len(distances)
    ends, others = np.triu_indices(cities, 1)
    subsets = np.array([(False, *inside) for inside in itertools.product([False, True], repeat=cities - 1)])
    leaving = (subsets[1:, ends] != subsets[1:, others]).astype(float)
    degrees = np.eye(cities)[:, ends] + np.eye(cities)[:, others]
    two = lambda rows: np.full(len(rows), 2)
    return linprog(distances[ends, others], -leaving, -two(leaving), degrees, two(degrees), (0, 1)).fun


def assert_proves(solution, optimum):
    assert solution.success and solution.lower <= optimum + 1e-9 <= solution.upper + 2e-9 < np.inf
    assert solution.value == pytest.approx(optimum, rel=1e-6)


def test_the_penalties_box_holds_an_optimum_whatever_the_distances():
    rng = np.random.default_rng(0)
    for far_city, ties in itertools.product(range(8), (False, True)):
        distances = rng.integers(-1, 3, (8, 8)).astype(float) if ties else rng.exponential(size=(8, 8))
        distances[far_city] += 50
        distances += distances.T
        np.fill_diagonal(distances, 9999)
        box = problems.held_karp_domain(distances)
        assert box.upper.max() < 100
        assert_proves(problems.held_karp(distances).solve(domain=box), subtour_program(distances))


def test_a_missing_edge_leaves_the_penalties_free():
    distances = np.ones((5, 5))
    distances[1:, 2] = distances[2, 1:] = [np.inf, 0, 1, 1]
    assert np.all(problems.held_karp_domain(distances).upper == np.inf)


def test_the_prices_box_holds_an_optimum_and_leaves_the_primal_feasible():
    rng = np.random.default_rng(0)
    rows, columns = np.repeat(np.arange(6), 4), np.ravel([rng.choice(15, 4, replace=False) for _ in range(6)])
    for _ in range(20):
        data = SetCover(rng.integers(-1, 9, 15) ** 3.0, rng.integers(0, 5, 6).astype(float), rows, columns)
        matrix = cover_program(data).matrix
        solution = problems.set_cover_dual(data).solve(domain=problems.set_cover_domain(data))
        assert_proves(solution, linprog(data.costs, -matrix, -data.demands, bounds=(0, 1)).fun)
        assert np.all(matrix @ solution.primal >= data.demands - 1e-3)


def test_a_row_that_cannot_be_covered_has_no_limit():
    data = SetCover(np.array([1.0, 2.0]), np.array([1.0, 2.0, 1.0]), np.array([0, 1]), np.array([0, 1]))
    assert np.isfinite(problems.set_cover_domain(data).upper).tolist() == [True, False, False]


@pytest.mark.long
def test_a_large_cover_is_proven_with_the_prices_at_zero_pinned():
    data = jax.device_get(problems.random_set_cover(jax.random.key(1), 700, 7000))
    optimum = linprog(data.costs, -cover_program(data).matrix, -data.demands, bounds=(0, 1)).fun
    box = problems.set_cover_domain(data)
    solution = problems.set_cover_dual(data).solve(domain=box, rtol=1e-4, max_calls=3000, keep_state=True)
    assert solution.status == ndo.Status.OPTIMAL and solution.lower <= optimum <= solution.upper
    units, at_zero = np.asarray(solution.state.run.method_state.model.bundle.scale), solution.x == 0
    assert np.median(units[at_zero]) <= np.median(units[~at_zero]) / 8
