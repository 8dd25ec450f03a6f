"""Derivatives of the value and the minimizer, against multipliers and formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxndo as ndo
from jaxndo._src.derivatives.inputs import Data
from jaxndo._src.derivatives.resolvent import Stationarity, proximal_point
from jaxndo._src.derivatives.tracking import tracked_gradient
from jaxndo._src.utils.layout import Layout
from tests.support.sensitivities import FAMILIES, draw_batch, errors


@pytest.fixture(autouse=True)
def _strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def slopes(solve, *batch):
    """For each instance, the tangents of the value and of `x` along the first argument."""

    def along(first, *rest):
        tangent = jax.jvp(lambda a: solve(a, *rest), (first,), (jnp.ones_like(first),))[1]
        return tangent.value, tangent.x

    return jax.jit(jax.vmap(along))(*map(jnp.asarray, batch))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("max of quadratics", {}),
        ("quantile regression", {"method": ndo.ProximalBundle(max_cuts=6), "max_calls": 300}),
        ("CVaR on a simplex", {"method": ndo.Level()}),
        # Neighboring vertices are within 1e-8 of each other in value.
        ("assignment dual", {"rtol": 1e-11}),
    ],
)
def test_derivatives_match_the_peers(name, options):
    _, of_value, of_x = errors(FAMILIES[name], draw_batch(FAMILIES[name], 20), **{"rtol": 1e-8} | options)
    assert of_value.max() < 1e-4
    assert np.sum(of_x < 0.01) >= 0.95 * np.sum(~np.isnan(of_x)) > 15


@pytest.mark.optimized
def test_the_gradient_of_an_assignment_bound_is_always_an_assignment():
    family = FAMILIES["assignment dual"]
    shares = jax.jit(jax.vmap(jax.grad(lambda *data: family.solve(*data).value)))(*draw_batch(family, 400))
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-6)
    assert shares.min() > -1e-3


def kink(a):
    return ndo.minimize(lambda x: abs(x - a) + x**2, 1.0)


def test_a_scan_over_batches_is_right_at_a_kink_and_a_failure_spoils_only_itself():
    def outputs(shared, own):
        step = lambda _, row: (None, jax.vmap(kink)(shared + row))
        solutions = jax.lax.scan(step, None, own)[1]
        kept = lambda part: jnp.sum(jnp.where(solutions.success, part, 0))
        return jnp.stack([kept(solutions.value), kept(solutions.x), jnp.sum(solutions.value)])

    own = jnp.array([[0.2, np.nan], [2.0, -0.1]])
    with jax.checking_leaks():
        of_shared, of_own = jax.jit(jax.jacrev(outputs, (0, 1)))(0.0, own)
    assert_allclose(of_shared, [1.2, 2, np.nan], atol=1e-6)
    expected = [[[0.4, 0], [1, -0.2]], [[1, 0], [0, 1]], [[0.4, np.nan], [1, -0.2]]]
    assert_allclose(of_own, expected, atol=1e-6)


def test_an_oracle_that_sits_on_a_tie_and_a_bound_that_ends_the_solve_at_once():
    def oracle(x, a):
        return jnp.sum(jnp.abs(x - a)) + x[0] ** 2, jnp.sign(x - a) + jnp.array([2 * x[0], 0])

    def solve(a, x0, bound):
        return ndo.minimize(ndo.Oracle(oracle), x0, (a,), lower_bound=bound)

    starts = [[1.0, 1.0], [0.0, 0.0], [0.25, 0.25], [1.0, 0.25]]
    of_value, of_x = slopes(solve, [0.25, 0.0, 0.25, 0.25], starts, [-np.inf, -np.inf, 0.0625, -np.inf])
    assert_allclose(of_value, [0.5, 0, 0.5, 0.5], atol=1e-5)
    assert_allclose(of_x, 1, atol=1e-5)


def test_a_sum_of_lagrangians_gives_the_prices_in_float32():
    # Buy a demand from the cheapest sellers, each of whom has one unit.
    def seller(price, cost, share):
        sold = (cost < price).astype(cost.dtype)
        return cost * sold, share - sold, sold

    def value(costs, demand):
        dual = ndo.Sum(ndo.Lagrangian(seller, inequality=True), in_axes=(0, None))
        return ndo.maximize(dual, np.float32(0), (costs, demand / 4)).value

    of_costs, of_demand = jax.jit(jax.grad(value, (0, 1)))(np.float32([3, 1, 2, 5]), np.float32(2.5))
    assert of_costs.dtype == np.float32
    assert_allclose([*of_costs, of_demand], [0.5, 1, 1, 0, 3], atol=1e-3)


ONES, ROOT = np.ones(2), 2**0.5
DOMAINS = {
    # Each holds a point nearest to (3, 3), at a = 1; then its tangent.
    "box": (lambda a: ndo.Box(-a, jnp.stack([a, 5 * a])), [1, 3], [1, 0]),
    "ball": (lambda a: ndo.Ball(ROOT * a, center=a - 1), [1, 1], [2, 2]),
    "simplex": (ndo.Simplex, [0.5, 0.5], [0.5, 0.5]),
    "polyhedron": (lambda a: ndo.Polyhedron(jnp.stack([a, a]), 2.0, upper=9), [1, 1], [-1, -1]),
    "projection": (lambda a: ndo.Projection(lambda x: jnp.minimum(x, a * a)), [1, 1], [2, 2]),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_each_domain_carries_the_point_along(name):
    domain, x, tangent = DOMAINS[name]
    at = Stationarity(point=np.array(x, float), slope=np.array(x) - 3.0, step=1e-6)
    carried = lambda a: proximal_point(Data(None, domain(a).bind(Layout.of(ONES, float)), None), at).point
    assert_allclose(jax.jit(lambda a: jax.jvp(carried, (a,), (1.0,)))(1.0), [x, tangent], atol=1e-4)


def test_a_simple_term_and_a_box_move_the_solution_and_a_free_variable_stays():
    def solve(a):
        fit = lambda x: jnp.sum((x[:3] - jnp.array([3.0, 0.2, 9.0])) ** 2) / 2
        method = ndo.AlternatingLinearization(ndo.simple.L1Norm(a * jnp.array([1.0, 1.0, 0.0, 0.0])))
        return ndo.minimize(fit, np.ones(4), method=method, domain=ndo.Box(-5, 4 * a), rtol=1e-10)

    of_value, of_x = slopes(solve, [1.0])
    assert_allclose([of_value[0], *of_x[0]], [2 - 5 * 4, -1, 0, 4, 0], atol=1e-4)


def test_many_variables_need_no_dense_hessian():
    size = 3000
    stiffness, center = np.linspace(1, 2, size), np.cos(np.arange(size))

    def loss(center):
        fun = lambda x: jnp.sum(stiffness * (x - center) ** 2) / 2 + 2 * size * jnp.abs(jnp.mean(x) - 0.1)
        return ndo.minimize(fun, np.zeros(size), rtol=1e-9).x[0]

    compiled = jax.jit(jax.grad(loss)).lower(center).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * size**2 / 2  # half of a Hessian
    assert_allclose(compiled(center), np.eye(1, size)[0] - 1 / np.sum(1 / stiffness), atol=1e-5)


def test_more_active_cuts_than_places_still_give_the_gradient(monkeypatch):
    # The default store is this small only with many hundreds of variables.
    monkeypatch.setattr("jaxndo._src.methods.bundle.cuts.default_capacity", lambda size, models: 4)
    tracked = []
    spy = lambda *args: tracked.append(tracked_gradient(*args)) or tracked[-1]
    monkeypatch.setattr("jaxndo._src.derivatives.rule.tracked_gradient", spy)
    center = np.array([0.1, -0.2, 0.3, 0.15, -0.05, 0.25, 2.0])
    solve = lambda a: ndo.minimize(lambda x: jnp.sum(jnp.abs(x - a)) + x @ x, np.zeros(7), max_calls=5000)
    gradient = jax.jit(jax.grad(lambda a: solve(a).value))(center)
    assert tracked and tracked[0] is not None
    assert_allclose(gradient, np.clip(2 * center, -1, 1), atol=5e-3)


def test_large_shared_data_gets_one_gradient_for_the_whole_batch():
    rng = np.random.default_rng(0)
    A, bs = rng.normal(size=(4200, 2)), rng.normal(size=(3, 4200))
    family = FAMILIES["Chebyshev fit"]
    total = lambda A: jax.vmap(lambda b: family.solve(A, b, rtol=1e-9).value)(bs).sum()
    expected = sum(family.peer(A, b)[1][0] for b in bs)
    assert_allclose(jax.jit(jax.grad(total))(A), expected, atol=1e-6)


def test_an_oracle_whose_loop_carries_the_data_has_a_forward_derivative():
    def oracle(x, a):
        shift = jax.lax.while_loop(lambda shift: shift < 1, lambda shift: 2 * shift, a)
        return jnp.abs(x - shift) + x**2 / 4, jnp.sign(x - shift) + x / 2

    value = lambda a: ndo.minimize(ndo.Oracle(oracle), 0.0, (a,)).value
    assert jax.jit(jax.jacfwd(value))(0.3) == pytest.approx(8 * 0.3, rel=1e-4)  # the value is (4 a)^2 / 4


def test_a_method_without_cuts_gets_them_from_a_second_solve():
    fun = lambda x, a: jnp.abs(x - a) + x**2
    solve = lambda a: ndo.minimize(fun, 1.0, (a,), method=ndo.Subgradient(), max_calls=50, rtol=1e-9)
    of_value, of_x = slopes(solve, np.array([0.2, 2.0, np.nan]))
    assert_allclose(of_value, [0.4, 1, np.nan], atol=1e-5)
    assert_allclose(of_x, [1, 0, np.nan], atol=1e-5)


def distance(x, a):
    return jnp.sum(jnp.abs(x - a))


def value_by(method=None, fun=distance, **options):
    return lambda a: ndo.minimize(fun, ONES, (a,), method=method or ndo.ProximalBundle(), **options).value


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (value_by(fun=ndo.HostOracle(lambda x, a: (abs(x - a).sum(), np.sign(x - a)))), "as an Oracle"),
        (value_by(ndo.AlternatingLinearization(ndo.simple.L1Norm()), domain=ndo.Ball(1)), "Add the term"),
        (jax.grad(lambda a: kink(a).value), "no second derivatives"),
        (lambda a: ndo.solution(ndo.step(distance, ndo.init(distance, ONES, a), a)).value, "resume=state"),
    ],
)
def test_what_cannot_be_had_raises_and_says_what_to_use(function, message):
    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(jax.grad(function), 0.5)


def test_a_plain_solve_traces_no_derivative(monkeypatch):
    monkeypatch.setattr("jaxndo._src.derivatives.rule.solve_with_evidence", None)
    value = value_by(fun=lambda x, a: distance(x, 2 * a))
    assert jax.eval_shape(jax.vmap(value), ONES).shape == (2,)
    with pytest.raises(TypeError, match="not callable"):
        jax.eval_shape(jax.grad(value), 0.5)
