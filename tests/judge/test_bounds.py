"""The bounds, rays and solvers under the judge, each alone."""

import numpy as np
import pytest
from scipy.optimize import linprog

from bleaq_jax.judge.claims import claims
from bleaq_jax.judge.host.verdict import allowed_gap, certificate
from bleaq_jax.numerics.host import active_set, duality, primal
from bleaq_jax.numerics.host.active_set import Quadratics
from bleaq_jax.numerics.host.simplex import Outcome, Simplex, never
from bleaq_jax.result import Status

INF = np.inf


def random_lp(seed):
    rng = np.random.default_rng(seed)
    matrix, cost = rng.uniform(0.1, 2, (4, 6)), rng.normal(size=6)
    low, high = np.append(np.zeros(6), [-INF] * 4), np.append([INF] * 6, rng.uniform(1, 5, 4))
    return matrix, cost, low, high, linprog(cost, matrix, high[6:]).fun


@pytest.mark.parametrize("seed", range(10))
def test_any_multipliers_give_a_true_bound_and_the_right_ones_a_tight_one(seed):
    matrix, cost, low, high, least = random_lp(seed)
    programs, rng = Quadratics(np.zeros((6, 6)), matrix, False), np.random.default_rng(seed)
    x = rng.uniform(size=6)
    gap = duality.gap(programs.tangent(cost, low, high, x), rng.normal(size=10), 0)
    assert -INF < cost @ x - gap <= least + 1e-12  # finite only through the implied bounds
    found = Simplex(matrix).solve(cost, low, high)
    assert abs(duality.gap(programs.tangent(cost, low, high, found.x), found.rates, 0)) < 1e-12


def test_a_slope_towards_infinity_needs_curvature():
    none, box = np.zeros((0, 1)), (np.array([-INF]), np.array([INF]))
    for bend, gap in ((0.0, INF), (4.0, 1e-12 / 8)):
        tangent = Quadratics(np.array([[bend]]), none, False).tangent([1e-6], *box, np.zeros(1))
        assert duality.gap(tangent, np.zeros(1), 0) == pytest.approx(gap, rel=1e-9, abs=0)


def test_a_ray_proves_infeasibility_only_for_limits_that_clash():
    matrix = np.array([[1.0, 1]])
    cut = duality.cut_of(matrix, matrix, np.ones(1))
    assert duality.proves_infeasible(cut, np.array([0, 0, 2.1]), np.array([1, 1, INF]))
    assert not duality.proves_infeasible(cut, np.array([0, 0, 2.0]), np.array([1, 1, INF]))
    assert not duality.proves_infeasible(cut, np.array([0, 0, 2.1]), np.array([1, INF, INF]))


def test_the_simplex_method_survives_limits_that_highs_refuses():
    simplex, cost = Simplex(np.array([[1.0, 2], [3, 1]])), -np.ones(2)
    low = np.array([0, 0, -INF, -INF])
    assert simplex.solve(cost, low, np.array([9, 9, -INF, 6])).outcome == Outcome.INFEASIBLE
    assert simplex.solve(cost, low, np.array([9, 9, -1e25, 6])).outcome != Outcome.OPTIMAL
    assert simplex.solve(cost, low, np.array([9, 9, 7, 6.0])).x == pytest.approx([1, 3])


def test_the_simplex_method_sees_a_small_cost_beside_a_huge_one():
    limits = np.array([0, 0, -INF]), np.array([1, 7, 4.0])
    assert Simplex(np.array([[-1.0, 1]])).solve(np.array([1e11, -1]), *limits).x.tolist() == [0, 4]


def test_a_halted_branch_and_bound_has_given_up():
    weights = np.random.default_rng(0).integers(1, 99, (4, 40)) * 1.0
    halves = weights.sum(axis=1) // 2
    limits = np.append(np.zeros(40), halves), np.append(np.ones(40), halves)
    found = Simplex(weights, lambda: True).solve(np.ones(40), *limits, np.arange(40))
    assert found.outcome == Outcome.GAVE_UP


@pytest.mark.parametrize("code", [2, 4, -1, -2, -3, -4, -5, -6, -7, -8])
def test_no_doubtful_ending_of_daqp_is_believed(code, monkeypatch):
    monkeypatch.setattr("daqp.solve", lambda *_, **__: (np.ones(2), 0, code, {"lam": np.zeros(3)}))
    low, high, cost = np.array([0, 0, -INF]), np.array([5, 5, 3.0]), np.array([-4.0, -3])
    assert (
        active_set.by_daqp(np.eye(2), cost, np.ones((1, 2)), low, high).outcome == Outcome.GAVE_UP
    )
    programs = Quadratics(np.eye(2), np.ones((1, 2)), True)
    found, _ = programs.solve(cost, low, high, np.zeros(2), np.zeros(3, int))
    assert found.x == pytest.approx([2, 1])


@pytest.mark.parametrize("seed", range(10))
def test_the_primal_method_solves_an_lp(seed):
    matrix, cost, low, high, least = random_lp(seed)
    found = primal.minimise(np.zeros((6, 6)), cost, matrix, low, high, np.zeros(6), never)
    assert cost @ found.x == pytest.approx(least, abs=1e-12)


@pytest.mark.parametrize(
    ("upheld", "above_bound", "gain_left"),
    [(True, 1e-9, 0), (False, 1e-9, 1e-8), (True, 1e-3, 1e-8), (True, -1e-3, 1e-8)],
)
def test_only_an_upheld_pair_on_a_bound_leaves_nothing_to_gain(upheld, above_bound, gain_left):
    found = claims(np.bool_(upheld), np.array(Status.CONVERGED), above_bound, 1e-8, 0.0)
    assert (found.success, found.gain_left) == (upheld, gain_left)


def test_multipliers_that_cancel_excuse_no_gap():
    """Minimise y on [0, 2] under 0 = 0, stated as two opposite rows of another variable."""
    matrix, gradient = np.array([[0.0, 1], [0, -1]]), np.array([1.0, 0])
    limits = np.array([0.0, 0, 1, -1]), np.array([2.0, 2, 1, -1])
    levels, slopes = np.array([1e-4, 1, 1, -1]), (gradient, gradient, None, matrix, abs(matrix))
    tangent = duality.Tangent(levels, *slopes, *limits, np.ones(2))
    found = certificate(tangent, np.array([0, 0, 1e12, 1e12]), 1e-4, 1.0, 1.0)
    assert found.floor == pytest.approx(0, abs=1e-12)
    assert allowed_gap(1e-4, found.size) < 1e-6
