"""The bound on F where both levels are linear, against optima that are found by trying all."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import bleaq_jax as bq
from bleaq_jax.leader.host import bounding, generation
from bleaq_jax.numerics.host import gomory, lattice, networks
from bleaq_jax.numerics.host.mixed import Program, Search
from bleaq_jax.numerics.host.simplex import Optimum, Outcome, Simplex


@pytest.fixture(autouse=True)
def no_enumeration(monkeypatch):
    """Problems that are small enough to check would never reach the tree."""
    monkeypatch.setattr(generation, "ENUMERATED", 0)


def grid(size, most):
    return np.array(list(itertools.product(range(most + 1), repeat=size)), float)


def whole(c, d, e, given, own, side, most, leaders=1):
    """With the first rows the leader's. Returns the problem and its optimum."""

    def rows(x, y, p):
        return p[3] @ x + p[4] @ y - p[5]

    upper = bq.Level(
        lambda x, y, p: p[0] @ x + p[1] @ y,
        (0 * c, most),
        lambda x, y, p: rows(x, y, p)[:leaders],
        integer=True,
    )
    lower = bq.Level(
        lambda x, y, p: p[2] @ y, (0 * d, most), lambda *z: rows(*z)[leaders:], integer=True
    )
    best, ys = np.inf, grid(d.size, most)
    for x in grid(c.size, most):
        holds = given @ x + ys @ own.T <= side + 1e-9
        costs = np.where(holds[:, leaders:].all(axis=1), ys @ e, np.inf)
        chosen = holds.all(axis=1) & (costs <= costs.min() + 1e-9)
        best = min(best, c @ x + (ys @ d).min(where=chosen, initial=np.inf))
    return bq.Problem(upper, lower, tuple(1.0 * v for v in (c, d, e, given, own, side))), best


def general(seed, unit=1.0):
    rng = np.random.default_rng(seed)
    (c, d, e), (given, own) = rng.integers(-9, 10, (3, 3)), rng.integers(-4, 7, (2, 4, 3))
    given = given * (rng.uniform(size=(4, 3)) < 0.7)
    rows = (unit * part for part in (given, own, rng.integers(5, 25, 4)))
    return whole(unit * c, unit * d, e, *rows, 4)


def interdiction(seed, least=1, size=7):
    """With weights below 0, an answer that loses an item may no longer fit."""
    rng, none = np.random.default_rng(seed), np.zeros(size)
    (gain, price), weight = rng.integers(1, 30, (2, size)), rng.integers(least, 30, size)
    given, own = np.vstack([price, none, np.eye(size)]), np.vstack([none, weight, np.eye(size)])
    side = np.r_[price.sum() // 3, abs(weight.sum()) // 3, none + 1]
    return whole(none, gain, -gain, given, own, side, 1)


def prices(seed, amount=1.0, total=1.0):
    """Two tolls on three roads for each of two trips. Whole costs make the best tolls whole."""
    rng = np.random.default_rng(seed)
    cost, weight = rng.integers(1, 12, (2, 3)) + np.array([0.0, 0, 5]), rng.integers(1, 5, 2)
    upper = bq.Level(lambda x, y, p: p[1] @ y[:, :2] @ x, (np.zeros(2), 20), maximize=True)
    lower = bq.Level(
        lambda x, y, p: (p[0] * y).sum() + y[:, :2].sum(0) @ x,
        (np.zeros((2, 3)), np.inf),
        eq=lambda x, y, p: y.sum(1) - p[2],
    )
    tolls = np.pad(grid(2, 20), ((0, 0), (0, 1)))[:, None]
    cheapest = cost + tolls == (cost + tolls).min(axis=2, keepdims=True)
    demand = amount * np.array([1, total])
    best = ((tolls * cheapest).max(axis=2) @ (weight * demand)).max()
    return bq.Problem(upper, lower, (cost, 1.0 * weight, demand)), best


def assert_proves(problem, best):
    result = bq.solve(problem)
    assert (result.success, result.certified, result.optima.gain_left) == (True, True, 0)
    assert result.optima.bound == result.upper_value == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "make",
    [
        general,
        lambda seed: general(seed, 0.1),
        interdiction,
        lambda seed: interdiction(seed, -20),
        prices,
        lambda seed: prices(seed, 3.7),
    ],
)
def test_the_tree_proves_the_optimum(make, seed):
    assert_proves(*make(seed))


def test_a_flow_may_rest_at_a_bound_that_its_steps_miss_by_rounding():
    """The optimum is from one LP in the tolls for each vertex of the flows."""
    tails, heads, nodes = [0, 0, 1, 1, 2, 0, 2], [1, 2, 2, 3, 3, 3, 1], np.eye(4)[:3]
    cost, worth = np.array([[1.0, 10, 2, 10, 2, 16, 5], [1, 2, -1, 2, 0, -2, -2]])
    tolled, bounds = np.array([0, 4, 2]), np.array([[3, 0, 0, 0, 3, 1, 0], [6, 9, 7, 4, 11, 40, 8]])
    upper = bq.Level(lambda x, y: x @ y[tolled] + worth @ y, (np.zeros(3), 14), maximize=True)
    lower = bq.Level(
        lambda x, y: x @ y[tolled] + cost @ y,
        tuple(bounds / 10),
        eq=lambda x, y: (nodes[:, tails] - nodes[:, heads]) @ y - np.array([1.2, 0, 0]),
    )
    assert_proves(bq.Problem(upper, lower), 10.6)


def test_multipliers_need_no_bound():
    """The follower's is 1e7, and a guess below that would hide the optimum (Pineda and Morales)."""
    upper = bq.Level(lambda x, y: x[0] + y[0], (0, 2), maximize=True)
    lower = bq.Level(lambda x, y: y[0], (0, np.inf), lambda x, y: x[0] - 1e-7 * y[0] - 1)
    assert_proves(bq.Problem(upper, lower), 2 + 1e7)


@pytest.mark.parametrize("big", [1e4, 1e9])
def test_a_big_m_opens_nothing_for_free(big):
    upper = bq.Level(lambda x, y: 5 * x[0] + 2 * x[1] - 2 * y[0], ([0, 0], 1), integer=True)
    lower = bq.Level(lambda x, y: -y[0], (0, 3), lambda x, y: y[0] - big * x[0], integer=True)
    assert_proves(bq.Problem(upper, lower), -1)


def test_whole_numbers_without_bounds():
    upper = bq.Level(lambda x, y: x[0] - 3 * y[0], (None, None), lambda x, y: x - 500, integer=True)
    lower = bq.Level(lambda x, y: -y[0], (0, None), lambda x, y: 2 * y - x - 1, integer=True)
    assert_proves(bq.Problem(upper, lower), -251)


@pytest.fixture
def short_turns(monkeypatch):
    monkeypatch.setattr(bounding, "TURN", 2)
    monkeypatch.setattr(bounding, "SEEDS", 1)
    return interdiction(1, -20)


def test_a_run_that_is_cut_short_has_a_bound_and_goes_on_exactly(short_turns, tmp_path, capsys):
    (problem, best), path = short_turns, tmp_path / "run.npz"
    early = bq.solve(problem, budget=bq.Budget(generations=3), checkpoint=path, progress=True)
    assert -np.inf < early.optima.bound < best <= early.upper_value
    assert 0 < early.optima.gain_left <= early.upper_value - early.optima.bound
    assert "gap" in capsys.readouterr().err
    assert f"bound: {early.optima.bound:.10g} (gap" in str(early)
    resumed, unbroken = bq.solve(problem, checkpoint=path), bq.solve(problem)
    assert resumed.optima == unbroken.optima
    assert (resumed.evaluations, resumed.optima.bound) == (unbroken.evaluations, best)
    early.save(path)
    assert bq.Result.load(path).optima == early.optima


@pytest.mark.parametrize("fault", ["gives up", "overstates"])
def test_a_solver_that_fails_proves_nothing(monkeypatch, fault):
    problem, best = general(0)

    class Faulty(Simplex):
        def solve(self, cost, low, high, whole=()):
            found = super().solve(-cost, low, high)  # the worst vertex, passed off as the best
            return Optimum(Outcome.GAVE_UP) if fault == "gives up" else found

    monkeypatch.setattr("bleaq_jax.numerics.host.mixed.Simplex", Faulty)
    result = bq.solve(problem, budget=bq.Budget(generations=2))
    assert result.optima.bound <= best


def test_a_node_that_fails_once_is_split(monkeypatch):
    calls = itertools.count()

    class Flaky(Simplex):
        def solve(self, *program):
            return super().solve(*program) if next(calls) % 3 else Optimum(Outcome.GAVE_UP)

    monkeypatch.setattr("bleaq_jax.numerics.host.mixed.Simplex", Flaky)
    assert_proves(*general(0))


@pytest.mark.parametrize("seed", range(5))
def test_gomorys_cuts_raise_the_bound_and_spare_every_whole_point(seed):
    rng, points = np.random.default_rng(seed), grid(5, 3)
    matrix, cost = rng.uniform(1, 9, (3, 5)) * [[1e-3], [1], [1e4]], -rng.uniform(1, 9, 5)
    low, high = np.r_[np.zeros(5), [-np.inf] * 3], np.r_[[3] * 5, matrix.sum(axis=1)]
    plain = Program(cost, 0.0, matrix, low, high, np.ones(5))
    with np.errstate(all="ignore"):
        cut = gomory.tightened(plain)
    feasible = points[(points @ matrix.T <= high[5:]).all(axis=1)]
    assert (feasible @ cut.matrix.T >= cut.low[5:]).all()
    before, after = (cost @ Simplex(p.matrix).solve(cost, p.low, p.high).x for p in (plain, cut))
    assert before < after <= (feasible @ cost).min()


def test_alternation_ends_at_answers_of_the_follower(monkeypatch):
    """With a tree that gets no further than its root, and no evolution."""

    class Root(Search):
        def run(self, work):
            return super().run(0.5)

    monkeypatch.setattr(bounding, "Search", Root)
    problem, best = prices(1)
    result = bq.solve(problem, budget=bq.Budget(generations=1))
    assert result.certified
    assert result.optima.bound > result.upper_value == pytest.approx(best)


def test_the_bound_has_the_users_sign_under_jit():
    problem, best = prices(0)
    assert jax.jit(lambda p: bq.solve(replace(problem, params=p)).optima.bound)(
        problem.params
    ) == pytest.approx(best)
    curved = replace(problem.upper, objective=lambda x, y, p: -((x - 1) ** 4).sum())
    assert bq.solve(replace(problem, upper=curved)).optima.bound == np.inf


@pytest.mark.parametrize(
    ("numbers", "step"),
    [([6, -9, 0], 3), ([0.1, 0.25], 0.05), ([3.7, 7.4], 3.7), ([1, np.pi], 0), ([1, 1 + 1e-9], 0)],
)
def test_a_grain_is_found_or_none_is_claimed(numbers, step):
    assert lattice.grain(np.array(numbers, float)) == pytest.approx(step)


def test_only_a_network_has_whole_vertices():
    def vertices(matrix, side):
        zero = np.zeros(len(matrix[0]))
        return networks.vertices_of(sparse.csr_array(matrix), np.array(side), zero, zero + np.inf)

    triangle = [[1.0, 1, 0], [0, 1, 1], [1, 0, 1]]
    assert optimize.linprog([-1] * 3, triangle, [1] * 3).x == pytest.approx([0.5] * 3)
    assert vertices(triangle, [1.0] * 3) is None
    transport = [[1.0, 1, 0, 0], [0, 0, 1, 1], [2, 0, 2, 0], [0, 1, 0, 1]]
    assert np.ravel(vertices(transport, [2.0, 4, 8, 2])).tolist() == [2] * 4 + [6] * 4
