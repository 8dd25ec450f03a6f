"""Problems with hundreds of variables, each with the same model for Clarabel or HiGHS.

`problem(name, seed)` gives the function, the start, the domain and a function that solves the model. That one
returns the optimal value and the peer's own time. A dual is negated, so all are minimized.
"""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxndo as ndo


def by_peer(objective, constraints=(), solver="CLARABEL", sign=1):
    def solve():
        model = cp.Problem(cp.Minimize(objective), list(constraints))
        return sign * model.solve(solver=solver), model.solver_stats.solve_time

    return solve


def robust_fit(rng, size=250):
    """Least absolute deviations with outliers, on features whose units differ by a factor of 1,000."""
    features = rng.normal(size=(6 * size, size)) * 10 ** rng.uniform(-1.5, 1.5, size)
    targets = features @ rng.normal(size=size) + rng.standard_cauchy(6 * size)
    x = cp.Variable(size)
    fun = lambda x: jnp.abs(features @ x - targets).sum()
    return fun, np.zeros(size), None, by_peer(cp.norm1(features @ x - targets))


def multiclass(rng, size=400, classes=8):
    """Crammer and Singer's support vector machine."""
    labels = np.eye(classes)[rng.integers(classes, size=3 * size)]
    points = labels @ rng.normal(size=(classes, size // classes)) / 3
    points += rng.normal(size=points.shape)
    fun = lambda w: (
        ((points @ w + 1 - labels).max(axis=1) - (points @ w * labels).sum(axis=1)).sum() + 5 * (w**2).sum()
    )
    w = cp.Variable((size // classes, classes))
    loss = cp.sum(cp.max(points @ w + 1 - labels, axis=1)) - cp.sum(cp.multiply(points @ w, labels))
    return fun, np.zeros(w.shape), None, by_peer(loss + 5 * cp.sum_squares(w))


def group_lasso(rng, size=500):
    """A square-root loss, with a penalty on groups of five."""
    features = rng.normal(size=(size, size)) / size**0.5
    truth = np.repeat(rng.random(size // 5) < 0.2, 5) * rng.normal(size=size)
    targets, x = features @ truth + 0.1 * rng.normal(size=size), cp.Variable(size)
    length = lambda v: jnp.sqrt((v**2).sum(axis=-1))
    fun = lambda x: length(features @ x - targets) + 0.08 * length(x.reshape(-1, 5)).sum()
    groups = cp.norm(cp.reshape(x, (size // 5, 5), order="C"), axis=1)
    return fun, np.ones(size), None, by_peer(cp.norm(features @ x - targets) + 0.08 * cp.sum(groups))


def game(rng, size=300):
    """The value of a matrix game in which the opponent has fewer strategies."""
    payoffs, x = rng.random((size // 3, size)), cp.Variable(size, nonneg=True)
    fun = lambda x: (payoffs @ x).max()
    return (
        fun,
        np.full(size, 1 / size),
        ndo.Simplex(),
        by_peer(cp.max(payoffs @ x), [cp.sum(x) == 1], "HIGHS"),
    )


def packing(rng, size=300):
    """The dual of a multidimensional knapsack problem's relaxation."""
    weights = rng.integers(1, 50, (size, 5 * size)) * (rng.random((size, 5 * size)) < 0.1).astype(float)
    room, x = weights.sum(axis=1) / 3, cp.Variable(5 * size, bounds=[0, 1])
    profits = weights.sum(axis=0) * rng.uniform(0.5, 1.5, 5 * size)
    fun = lambda prices: prices @ room + jnp.maximum(profits - prices @ weights, 0).sum()
    return fun, np.zeros(size), ndo.NonNegative(), by_peer(-profits @ x, [weights @ x <= room], "HIGHS", -1)


def medians(rng, size=300):
    """The dual of the p-median problem, with the rows relaxed that assign each client."""
    places, count = rng.random((size, 2)), size // 15
    distances = np.linalg.norm(places[:, None] - places[None], axis=2)
    savings = lambda prices: jnp.minimum(distances - prices, 0).sum(axis=1)
    fun = lambda prices: -prices.sum() - jnp.sort(savings(prices))[:count].sum()
    serves, opened = cp.Variable((size, size), nonneg=True), cp.Variable((size, 1), bounds=[0, 1])
    rows = [cp.sum(serves, axis=0) == 1, serves <= opened, cp.sum(opened) == count]
    return fun, np.zeros(size), None, by_peer(cp.sum(cp.multiply(distances, serves)), rows, "HIGHS", -1)


def bounded_trend(rng, size=800):
    """A piecewise constant signal between two bounds, from noisy samples."""
    samples = np.repeat(rng.random(size // 40), 40) + 0.2 * rng.normal(size=size)
    fun, x = lambda x: ((x - samples) ** 2).sum() + jnp.abs(jnp.diff(x)).sum(), cp.Variable(size)
    model = by_peer(cp.sum_squares(x - samples) + cp.tv(x), [x >= 0.2, x <= 0.8])
    return fun, samples, ndo.Box(0.2, 0.8), model


def cable_layout(rng, size=900, towns=25):
    """Lay cables between neighbouring towns to route messages, with each town's balance of flow relaxed."""
    places, count = rng.random((towns, 2)), size // towns
    distances = np.linalg.norm(places[:, None] - places[None], axis=2)
    near = np.argsort(np.argsort(distances, axis=1), axis=1) <= 5
    starts, ends = np.nonzero((near | near.T) & (distances > 0))
    incidence = np.eye(towns)[starts] - np.eye(towns)[ends]
    pairs = np.eye(towns)[np.array([rng.choice(towns, 2, replace=False) for _ in range(count)])]
    balances, lengths = (pairs[:, 0] - pairs[:, 1]).T, distances[starts, ends]
    tolls, outlay = np.outer(lengths, rng.uniform(1, 3, count)), 10 * lengths + 1

    def fun(prices):
        profits = jnp.maximum(prices[starts] - prices[ends] - tolls, 0).sum(axis=1)
        return jnp.maximum(profits - outlay, 0).sum() - (prices * balances).sum()

    routed, laid = cp.Variable(tolls.shape, nonneg=True), cp.Variable((len(starts), 1), bounds=[0, 1])
    cost = cp.sum(cp.multiply(tolls, routed)) + cp.sum(outlay @ laid)
    model = by_peer(cost, [incidence.T @ routed == balances, routed <= laid], "HIGHS", -1)
    return fun, np.zeros(balances.shape), None, model


PROBLEMS = {
    make.__name__: make
    for make in (robust_fit, multiclass, group_lasso, game, packing, medians, bounded_trend, cable_layout)
}


def problem(name, seed=0, **sizes):
    return PROBLEMS[name](np.random.default_rng(seed), **sizes)
