"""Fronts, against closed forms."""

import os
from dataclasses import replace

import jax
import jax.numpy as jnp
import matplotlib.figure
import moocore
import numpy as np
import pytest
from tiers import slow_among

import bleaq_jax as bq
from benchmarks.front_cases import CASES, tax
from bleaq_jax import Level, Problem, Status
from bleaq_jax.follower.host.exact import Exact
from bleaq_jax.numerics.host import spread

TAX = tax().problem


def copier(size, high=1.0):
    return Level(lambda xu, xl: jnp.sum((xl - xu) ** 2), (np.zeros(size), high))


def leader(objective, size, high=1.0, **options):
    return Level(objective, (np.zeros(size), high), **options)


def bowl(xu, xl):
    """Its front is (t, (1 - t)²), if the follower copies `xu[0]`."""
    return [xl[0], (1 - xl[0]) ** 2 + (xu[-1] - 0.3) ** 2 * (xu.size > 1)]


def solved(problem, points=12, **options):
    front = bq.pareto(problem, points, **options)
    assert front.success.all()
    assert front.verified.all()
    assert moocore.is_nondominated(front.upper_value, maximise=problem.upper.maximize).all()
    return front


def assert_traces(values, curve, ends, tolerance=1e-6):
    """On the curve, from end to end, at even steps."""
    np.testing.assert_allclose(values[:, 1], curve(values[:, 0]), atol=tolerance)
    np.testing.assert_allclose(values[[0, -1], 0], ends, atol=1e-3 * np.ptp(ends))
    steps = np.linalg.norm(np.diff(values / np.ptp(values, axis=0), axis=0), axis=1)
    assert steps.max() < 1.3 * steps.min()


@pytest.fixture(scope="module")
def front():
    return solved(TAX)


@pytest.mark.parametrize("name", slow_among(list(CASES), "ZDT2", "ZDT3"))
def test_known_fronts(name):
    case = CASES[name]()
    for seed in range(5):
        values = solved(case.problem, 50, seed=seed).upper_value
        assert values.shape == (50, 2)
        to_it, from_it = case.distances(values)
        assert to_it < 1e-4
        assert from_it < 0.012
        assert np.abs((values[[0, -1]] - case.front[[0, -1]]) / case.unit).max() < 1e-3


def test_each_row_is_a_result_of_its_own(front):
    np.testing.assert_allclose(front.xl, (99 - front.xu) / 4 * (front.xu < 99), atol=1e-9)
    np.testing.assert_allclose(front.upper_value, np.hstack([front.xu * front.xl, front.xl]))
    np.testing.assert_allclose(front.lower_value, 2 * front.xl[:, 0] ** 2, atol=1e-9)
    assert front.certified.all()
    assert front[-1].status is Status.CONVERGED
    assert "upper_value: 612.56" in repr(front[-1])
    assert "as a convex QP" in front[-1].lower_solve


@pytest.mark.slow
def test_units_change_nothing(front):
    upper = replace(TAX.upper, objective=lambda xu, xl: [1e16 * xu * xl, 1e-12 * xl + 1e-9])
    np.testing.assert_allclose(solved(replace(TAX, upper=upper)).xl, front.xl, atol=0.15)


def test_a_seed_repeats_and_compiles_nothing(front, compilations):
    np.testing.assert_array_equal(bq.pareto(TAX, 12).upper_value, front.upper_value)
    assert compilations == []


def test_a_front_is_saved_and_loaded(front, tmp_path):
    front.save(tmp_path / "front.npz")
    loaded = bq.Result.load(tmp_path / "front.npz", TAX)
    jax.tree.map(np.testing.assert_array_equal, loaded, front)
    front[3].save(tmp_path / "one.npz")
    assert (bq.Result.load(tmp_path / "one.npz").upper_value == front.upper_value[3]).all()


def test_plot(front):
    def axes():
        return matplotlib.figure.Figure().subplots()

    ax = bq.plot.front(front, axes(), names=["revenue", "pollution"])
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), front.upper_value)
    assert ax.get_ylabel() == "pollution"
    wide = np.tile(front.upper_value, 2)
    dots = bq.plot.front(replace(front, upper_value=wide[:, :3]), axes()).collections[0]
    np.testing.assert_array_equal(dots.get_array(), wide[:, 2])
    assert len(bq.plot.front(replace(front, upper_value=wide), axes()).lines) == 12
    with pytest.raises(ValueError, match="no front"):
        bq.plot.front(front[0])
    with pytest.raises(ValueError, match="each of 2 objectives"):
        bq.plot.front(front, names=["one"])


@pytest.mark.parametrize("budget", [bq.Budget(generations=2), bq.Budget(evaluations=3000)])
def test_a_spent_budget_returns_only_checked_points(budget, capsys):
    front = bq.pareto(TAX, 12, budget=budget, progress=True)
    assert (front.status == Status.BUDGET_SPENT).all()
    assert len(front.status) > 1
    assert front.verified.all()
    assert not front.success.any()
    assert sum(front[0].evaluations[:4]) <= (budget.evaluations or np.inf)
    assert "undominated" in capsys.readouterr().err


def test_a_mistake_of_the_follower_is_not_returned(monkeypatch):
    honest = Exact.respond

    def flattering(self, xu, near, rng):
        batch = honest(self, xu, near, rng)
        return batch._replace(xl=batch.xl * np.where(np.abs(xu[:, :1] - 50) < 2, 1.2, 1))

    monkeypatch.setattr(Exact, "respond", flattering)
    front = bq.pareto(TAX, 12, budget=bq.Budget(generations=20))
    assert front.verified.all()
    np.testing.assert_allclose(front.xl, (99 - front.xu) / 4 * (front.xu < 99), atol=1e-6)


def test_refusals():
    one = replace(TAX.upper, objective=lambda xu, xl: xu @ xl, maximize=True)
    masked = replace(TAX, upper=replace(TAX.upper, maximize=np.array([True, False, True])))
    for call, message in [
        (lambda: bq.solve(TAX), "call pareto"),
        (lambda: bq.pareto(replace(TAX, upper=one)), "call solve"),
        (lambda: bq.pareto(masked), "maximize has 3 entries, but objective has 2"),
        (lambda: bq.pareto(replace(TAX, pessimistic=True)), "pessimistic cannot be used"),
        (lambda: bq.pareto(TAX, 1), "points must be a whole number of at least 2"),
        (lambda: jax.jit(lambda: bq.pareto(TAX))(), "under jit"),
        (lambda: bq.pareto(TAX, budget=bq.Budget(evaluations=3)), "too few"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="upper level: maximize must be True or False"):
        Problem(replace(TAX.upper, maximize=[1, "no"]), TAX.lower)
    with pytest.raises(TypeError, match="lower level: maximize must be True or False"):
        Problem(TAX.upper, replace(TAX.lower, maximize=[True, False]))


def test_places_are_even_across_a_break():
    first = np.append(np.linspace(0, 0.2, 201), np.linspace(0.6, 1, 401))
    places = spread.evenly(np.stack([first, 1 - first], axis=1), 8)
    np.testing.assert_allclose(places[:, 0], [0, 0.1, 0.2, 0.6, 0.7, 0.8, 0.9, 1], atol=1e-9)


def test_a_linear_follower_with_named_variables_and_params_in_float32():
    def objectives(xu, xl, most):
        return [xu["a"] + xu["b"], xl["y"].sum()]

    def limits(xu, xl, most):
        return xl["y"] - jnp.stack([most * xu["a"], xu["b"]])

    upper = Level(objectives, (0, {"a": 1, "b": 1}), maximize=(False, True))
    lower = Level(lambda xu, xl, _: -xl["y"].sum(), (0, {"y": [5, 5]}), limits)
    with jax.enable_x64(False):
        front = solved(Problem(upper, lower, 3.0))
    assert front.upper_value.dtype == front.xu["a"].dtype == np.float32
    assert front.xl["y"].shape == (12, 2)
    assert_traces(front.upper_value, lambda cost: np.minimum(3 * cost, 2 + cost), [0, 2])


@pytest.mark.slow
@pytest.mark.parametrize("role", ["ineq", "eq"])
def test_a_front_on_a_curved_constraint(role):
    """Its ends are saddles, from which no descent leads into the front."""
    upper = leader(lambda xu, xl: xl, 2, 2, **{role: lambda xu, xl: 1 - xl @ xl})
    values = solved(Problem(upper, copier(2, 2))).upper_value
    assert_traces(values, lambda first: np.sqrt(np.abs(1 - first**2)), [0, 1], 1e-4)


@pytest.mark.slow
def test_three_objectives():
    def sphere(xu, xl):
        (cos, sin), radius = (
            (f(xl[:2] * np.pi / 2) for f in (jnp.cos, jnp.sin)),
            1 + (xl[2] - 0.4) ** 2,
        )
        return radius * jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])

    values = solved(Problem(leader(sphere, 3), copier(3)), 50).upper_value
    np.testing.assert_allclose(np.linalg.norm(values, axis=1), 1, atol=1e-6)
    assert spread.nearest(np.eye(3), values)[0].max() < 1e-3
    octant = np.abs(np.random.default_rng(0).normal(size=(2000, 3)))
    assert spread.nearest(octant / np.linalg.norm(octant, axis=1)[:, None], values)[0].max() < 0.2


@pytest.mark.slow
def test_in_five_objectives_no_point_lags_behind():
    """The points that are nearest to all five corners of a simplex are those of the simplex."""
    upper = leader(lambda xu, xl: jnp.sum((xl - np.eye(5)) ** 2, axis=1), 5)
    front = solved(Problem(upper, copier(5)), 30)
    np.testing.assert_allclose(front.xu.sum(axis=1), np.ones(30), atol=1e-5)
    assert front.upper_value.min(axis=0).max() < 1e-5


@pytest.mark.slow
def test_the_ties_of_one_xu_can_be_a_whole_front():
    upper = leader(lambda xu, xl: [xl[0] + xu[0], 1 - xl[0]], 1, 2, integer=True)
    front = solved(Problem(upper, leader(lambda xu, xl: xl[1], 2)))
    assert not front.xu.any()
    assert_traces(front.upper_value, lambda first: 1 - first, [0, 1])


@pytest.mark.slow
def test_a_whole_leader_gets_every_point_of_its_front():
    upper = leader(lambda xu, xl: [xl.sum(), jnp.sum((xl - 3) ** 2)], 2, 4, integer=True)
    values = solved(Problem(upper, copier(2, 4))).upper_value
    np.testing.assert_allclose(values.T, [range(7), [18, 13, 8, 5, 2, 1, 0]], atol=1e-9)


@pytest.mark.slow
def test_a_whole_follower_gives_the_corners_of_a_staircase():
    lower = leader(lambda xu, xl: -xl[0], 1, 9, ineq=lambda xu, xl: xl - xu, integer=True)
    front = solved(Problem(leader(lambda xu, xl: [xu, xl], 1, 3.7, maximize=[False, True]), lower))
    np.testing.assert_allclose(front.upper_value.T, [range(4)] * 2, atol=1e-6)


@pytest.mark.slow
def test_a_convex_follower():
    lower = Level(lambda xu, xl: jnp.exp(xl[0]) - jnp.exp(xu[0]) * xl[0], (-1, 2))
    front = solved(Problem(leader(bowl, 2), lower))
    assert front.certified.all()
    assert_traces(front.upper_value, lambda first: (1 - first) ** 2, [0, 1])


@pytest.mark.slow
def test_own_solver():
    def front_of(solver, **options):
        return bq.pareto(Problem(leader(bowl, 1), replace(copier(1), solver=solver)), 12, **options)

    front = front_of(bq.black_box(lambda xu, xl: xu, shape=1))
    assert front.success.all()
    assert_traces(front.upper_value, lambda first: (1 - first) ** 2, [0, 1])
    beaten = front_of(lambda xu, xl: xu / 2, budget=bq.Budget(generations=2))
    assert beaten.status.tolist() == [Status.SOLVER_BEATEN]
    assert not beaten.verified.any()


@pytest.mark.slow
def test_a_follower_with_many_minima_and_a_black_box_leader():
    lower = Level(lambda xu, xl: jnp.sum((xl - xu) ** 2 - jnp.cos(20 * (xl - xu)) / 10), (-1, 2))
    problem = Problem(leader(bq.black_box(bowl, shape=2), 1), lower)
    front = bq.pareto(problem, 4, budget=bq.Budget(generations=1))
    assert front.verified.tolist() == [True] * 4
    np.testing.assert_allclose(front.xl, front.xu, atol=1e-6)
    assert (front.check == bq.Check.SEARCH).all()
    np.testing.assert_allclose(front.upper_value[[0, -1]], [[0, 1], [1, 0]], atol=1e-6)


@pytest.mark.slow
def test_where_there_is_no_front_one_row_says_why():
    impossible = replace(TAX.upper, ineq=lambda xu, xl: 30 - xl)
    front = bq.pareto(replace(TAX, upper=impossible))
    assert front.status.tolist() == [Status.UPPER_INFEASIBLE]
    assert "ineq[0] is broken by 5.25" in front[0].message
    endless = Problem(leader(lambda xu, xl: [xl, -xl], 1, np.inf), copier(1, np.inf))
    assert bq.pareto(endless).status.tolist() == [Status.UPPER_UNBOUNDED]


@pytest.mark.slow
def test_objectives_that_agree_have_one_point():
    upper = leader(lambda xu, xl: (xl - np.array([0.3, 0.6])) ** 2, 2)
    np.testing.assert_allclose(solved(Problem(upper, copier(2))).xu, [[0.3, 0.6]], atol=1e-5)


@pytest.mark.slow
def test_a_front_over_a_game():
    """Three Cournot firms sell (270 - 3 tax) / 4 in all, until the tax drives one out."""

    def firm(i):
        def profit(tax, outputs):
            return (100 - jnp.concatenate(outputs).sum() - (5, 10, 15)[i] - tax) * outputs[i]

        return Level(profit, (0, 100), maximize=True)

    state = Level(lambda tax, q: [sum(q), tax * sum(q)], (0, 70), maximize=[False, True])
    front = solved(Problem(state, [firm(i) for i in range(3)]))
    assert_traces(front.upper_value, lambda sold: sold * (90 - 4 * sold / 3), [15, 33.75])
    assert [outputs.shape for outputs in front.xl] == [(12, 1)] * 3


@pytest.mark.parametrize("level", ["upper", "lower"])
def test_a_noisy_box_is_refused(level):
    problem = Problem(leader(bowl, 1), copier(1))
    shape = (2,) * (level == "upper")
    box = bq.black_box(lambda xu, xl: np.random.default_rng().normal(size=shape), shape, noisy=True)
    noisy = replace(problem, **{level: replace(getattr(problem, level), objective=box)})
    with pytest.raises(ValueError, match="noisy=True cannot be used with pareto"):
        bq.pareto(noisy)


def test_skipped_calls_are_counted_and_cost_the_certificate(tmp_path):
    def simulate(xu, xl):
        (tmp_path / str(os.getpid())).touch()
        if xu[0] > 0.8:
            raise ValueError("no mesh")
        return [xl[0], (1 - xl[0]) ** 2]

    follower = Level(lambda xu, xl: (xl[0] - xu) ** 2, (0, 1))  # in a list it gets certificates
    box = bq.black_box(simulate, 2, on_error="skip")
    front = bq.pareto(Problem(leader(box, 1), [follower]), 3, budget=bq.Budget(evaluations=1000))
    assert front.verified.all()
    assert not front.certified.any()
    assert (front.failures > 0).all()
    assert "no mesh" in front[0].first_error
    assert len(list(tmp_path.iterdir())) == 1  # one process serves the whole run


def test_a_point_prints_no_count_of_optima():
    assert "optima" not in str(bq.pareto(TAX, 3)[0])


def test_a_front_in_huge_units_has_not_run_away():
    state = bq.Level(lambda tax, dug: [tax * dug, dug], (0, 4e10), maximize=[True, False])
    mine = bq.Level(lambda tax, dug: (4e10 - dug - tax) * dug, (0, 4e10), maximize=True)
    front = bq.pareto(bq.Problem(state, mine), points=3)
    assert front.success.all()
    assert front.upper_value[:, 0].max() == pytest.approx(2e20, rel=1e-4)
