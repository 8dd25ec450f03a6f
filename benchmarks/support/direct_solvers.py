"""The batch workloads for Clarabel and HiGHS. Each gives a value and the peer's own solve time."""

import time

import clarabel
import numpy as np
from scipy import sparse

from tests.support.linear_programs import assignment_program, in_highs, linear_program

HIGHS_SOLVERS = {
    "interior point": {"solver": "ipm", "run_crossover": "off"},
    "dual simplex": {"solver": "simplex"},
}
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4


def _clarabel(costs, matrix, limits, cones, tolerance, refine=False):
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    # Its fastest settings. Its gap is absolute for values below 1, so small optima need the default 1e-8.
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    settings.equilibrate_enable = settings.presolve_enable = False
    settings.iterative_refinement_enable = refine
    no_curvature = sparse.csc_matrix((len(costs), len(costs)))
    result = clarabel.DefaultSolver(
        no_curvature, costs, sparse.csc_matrix(matrix), limits, cones, settings
    ).solve()
    return result.obj_val, result.solve_time


def _timed(highs):
    began = time.perf_counter()
    highs.run()
    return highs.getObjectiveValue(), time.perf_counter() - began


def _highs(model):
    return _timed(in_highs(model, presolve="off", solver="simplex"))


def linear_by_clarabel(model):
    """A `LinearModel` that is minimized."""
    equal, unit = model.row_lower == model.row_upper, sparse.eye_array(len(model.costs))
    rows = sparse.vstack([model.matrix[~equal], -model.matrix[~equal], unit, -unit], format="csr")
    limits = np.r_[model.row_upper[~equal], -model.row_lower[~equal], model.upper, -model.lower]
    finite = np.isfinite(limits)
    matrix = sparse.vstack([model.matrix[equal], rows[finite]])
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(finite.sum()))]
    value, seconds = _clarabel(
        model.costs, matrix, np.r_[model.row_lower[equal], limits[finite]], cones, 1e-8, True
    )
    return value + model.offset, seconds


def quadratics(pieces, weight=0.1):
    """A cone for each piece, over `x`, bounds on `abs(x)` and the top."""
    size = pieces.vectors.shape[1]
    eye, column = np.eye(size), np.zeros((size, 1))
    rows, limits = [np.block([[eye, -eye, column], [-eye, -eye, column]])], [np.zeros(2 * size)]
    for matrix, vector in zip(*pieces, strict=True):
        linear, root = np.r_[vector, np.zeros(size), -1], np.linalg.cholesky(matrix).T
        rows += [linear, linear, np.c_[2 * root, np.zeros((size, size + 1))]]
        limits += [[1, -1], np.zeros(size)]
    cones = [clarabel.NonnegativeConeT(2 * size)] + [clarabel.SecondOrderConeT(size + 2)] * len(
        pieces.vectors
    )
    costs = np.r_[np.zeros(size), np.full(size, weight), 1]
    return _clarabel(costs, np.vstack(rows), np.concatenate(limits), cones, 1e-8)


def portfolio(means, loadings, specific, limit):
    """One cone for the volatility, as sparse as its factor model."""
    size = len(means)
    rows = [np.ones((1, size)), -sparse.eye(size), np.zeros((1, size)), loadings, sparse.diags(specific)]
    limits = np.r_[1, np.zeros(size), limit, np.zeros(len(loadings) + size)]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(size)]
    cones.append(clarabel.SecondOrderConeT(1 + len(loadings) + size))
    matrix = sparse.vstack(list(map(sparse.csc_matrix, rows)))
    # Without refinement, a quarter of a frontier's values are off by over 1e-6.
    value, seconds = _clarabel(-means, matrix, limits, cones, 1e-8, refine=True)
    return -value, seconds


def assignment(data):
    return _highs(assignment_program(data))


def changed_costs(batch):
    """Instances that differ only in costs, each from the last one's basis, by the faster simplex method."""

    def in_turn(strategy):
        first = batch._make(part[0] for part in batch)
        highs = in_highs(assignment_program(first), presolve="off", simplex_strategy=strategy)
        for costs in batch.costs:
            highs.changeColsCost(costs.size, np.arange(costs.size), costs.ravel())
            yield _timed(highs)

    runs = [np.array(list(in_turn(strategy))) for strategy in (_DUAL_SIMPLEX, _PRIMAL_SIMPLEX)]
    return min(runs, key=lambda run: run[:, 1].sum())


def chebyshev(data):
    """The dual of the fit, which has the fewer rows."""
    matrix, targets = data
    rows = np.block([[matrix.T, -matrix.T], [np.ones(2 * len(targets))]])
    sides = np.r_[np.zeros(matrix.shape[1]), 1]
    value, seconds = _highs(linear_program(np.r_[targets, -targets], rows, (sides, sides)))
    return -value, seconds


def chebyshev_in_a_box(data):
    """The fit itself, with each variable between -1 and 1."""
    matrix, targets = data
    rows, ones = np.c_[np.r_[matrix, -matrix], -np.ones(2 * len(targets))], np.ones(matrix.shape[1])
    sides, bounds = (-np.inf, np.r_[targets, -targets]), (np.r_[-ones, 0], np.r_[ones, np.inf])
    return _highs(linear_program(np.r_[0 * ones, 1], rows, sides, bounds))


def deviations(data):
    """The dual of a least-absolute-deviations fit."""
    matrix, targets = data
    value, seconds = _highs(linear_program(targets, matrix.T, (0, 0), (-1, 1)))
    return -value, seconds
