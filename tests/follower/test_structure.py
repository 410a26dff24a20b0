"""What is proved of a follower, and the models that this lets the leader solve exactly."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import optimize, special
from scipy.optimize import linprog
from stand_in import assert_same

import bleaq_jax as bq
from bleaq_jax import Structure
from bleaq_jax.follower.host import system
from bleaq_jax.follower.kinds import structure_in
from bleaq_jax.functions import conditions
from bleaq_jax.functions.reading import read
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.runtime import programs

A, INF = np.arange(9.0).reshape(3, 3), np.inf


def following(objective, **options):
    return bq.Problem(
        bq.Level(lambda x, y: y[0], ([0, 0], 1)), bq.Level(objective, (np.zeros(3), 1), **options)
    )


def stored(y):
    return lax.scan(lambda level, flow: (0.9 * level + flow,) * 2, 0.0, y)[1]


@pytest.mark.parametrize(
    ("objective", "ineq", "found"),
    [
        (
            lambda x, y: jnp.exp(x[0]) * y.sum() / (1 + x[1]),
            lambda x, y: A @ y - jnp.sin(x[0]),
            Structure.LINEAR,
        ),
        (
            lambda x, y: jnp.where(x[0] > 0.5, y[0], y[1]),
            lambda x, y: jnp.cumsum(y[jnp.array([2, 0])]),
            Structure.LINEAR,
        ),
        (
            lambda x, y: jnp.cos(jnp.concatenate([x, y])[1]) * y[2],
            lambda x, y: stored(y),
            Structure.LINEAR,
        ),
        (lambda x, y: y @ A @ A.T @ y + jnp.mean((y - x[0]) ** 2.0), None, Structure.QUADRATIC),
        (
            lambda x, y: jnp.abs(y - x[0]).max(),
            lambda x, y: jax.nn.relu(A @ y) - 1,
            Structure.PIECEWISE_LINEAR,
        ),
        (lambda x, y: y @ y + jnp.maximum(y[0], x[0]), None, Structure.PIECEWISE_QUADRATIC),
        (lambda x, y: jnp.where(y[0] > 0.999, -1.0, y @ y), None, Structure.GENERAL),
        (lambda x, y: y @ y + 1e-30 * y[0] ** 3, None, Structure.GENERAL),
        (lambda x, y: y @ y + lax.stop_gradient(y[0]), None, Structure.GENERAL),
        (lambda x, y: jnp.round(y[0]) + jnp.sort(y)[0], None, Structure.GENERAL),
        (lambda x, y: lax.scan(lambda t, v: (t * v, None), 1.0, y)[0], None, Structure.GENERAL),
        (lambda x, y: jnp.abs(y @ y - 1), None, Structure.GENERAL),
        (lambda x, y: y[0], lambda x, y: y @ y - 1, Structure.GENERAL),
    ],
)
def test_structure_is_read_from_the_operations(objective, ineq, found):
    assert structure_in(read(following(objective, ineq=ineq))) == found


@pytest.mark.parametrize(
    ("follower", "best"),
    [
        (lambda x, y: (x[0] - 0.2) * y[0] ** 2 + 0.01 * y[0], -2),  # concave below 0.2: y = -2
        (lambda x, y: -jnp.abs(y[0] - x[0] - 0.1), -2),
    ],
    ids=["indefinite", "concave kink"],
)
def test_a_follower_that_is_not_convex_everywhere_is_searched(follower, best):
    result = bq.solve(
        bq.Problem(bq.Level(lambda x, y: y[0] + x[0], (0, 1)), bq.Level(follower, (-2, 2)))
    )
    assert (result.success, result.certified, result.structure) == (True, False, Structure.GENERAL)
    assert result.upper_value == pytest.approx(best, abs=1e-7)


def ports():
    def cost(x, y):
        return (jnp.append(x, 0) - jnp.array([[17, 15, 8], [14, 18, 9]])).ravel() @ y

    def limits(x, y):
        return [
            y.reshape(2, 3).sum(1) - jnp.array([60, 50]),
            y.reshape(2, 3).sum(0) - jnp.array([40, 45, 200]),
        ]

    upper = bq.Level(lambda x, y: x @ (y[:2] + y[3:5]), ([0, 0], 15), maximize=True)
    return bq.Problem(upper, bq.Level(cost, (np.zeros(6), INF), limits))


def bid():
    """The follower holds a dispatch and its dual."""
    costs, sizes = jnp.array([0, 50, 100, 1000]), jnp.array([40, 40, 100])

    def gap(x, y):
        return costs @ y[:4] - 100 * y[4] + x[0] * y[5] + sizes @ y[6:]

    bounds = 0, np.concatenate([[100], sizes, np.full(5, 2000)])
    lower = bq.Level(
        gap,
        bounds,
        lambda x, y: [y[0] - x[0], y[4] - y[5:] - costs],
        lambda x, y: y[:4].sum() - 100,
    )
    return bq.Problem(bq.Level(lambda x, y: y[4] * y[0], (0, 100), maximize=True), lower)


def support_vectors(train, check):
    """Rows are two features and a target; the leader sets the penalty and the tube."""
    train, check = np.array(train), np.array(check)

    def outside(x, y):
        error = train[:, :2] @ y[:2] - train[:, 2]
        return [error - x[1] - y[2:], -error - x[1] - y[2:]]

    upper = bq.Level(lambda x, y: jnp.abs(check[:, :2] @ y[:2] - check[:, 2]).sum(), ([0, 0], INF))
    return bq.Problem(
        upper,
        bq.Level(
            lambda x, y: y[:2] @ y[:2] / 2 + x[0] * y[2:].sum(),
            ([-INF, -INF, 0, 0, 0], INF),
            outside,
        ),
    )


def far(leader):
    return bq.Problem(
        bq.Level(leader, (0, INF)), bq.Level(lambda x, y: (y[0] - x[0] / 3e7) ** 2, (0, 10))
    )


OPTIMA = {
    "prices over ties": (ports(), 765),
    "a follower with its own dual": (bid(), 20_000),
    "a plateau to infinity": (
        support_vectors(
            [[0.3, 0.8, 0], [0.6, -0.5, 1], [-0.4, 0.7, -0.8]], [[-1, 0.6, -1.6], [0.6, -0.1, 0.7]]
        ),
        97 / 630,
    ),
    "a better point beside a plateau": (
        support_vectors(
            [[0, 0.9, -0.5], [-0.7, 0.9, -1.1], [-0.4, -0.2, -0.5]],
            [[0.7, -0.2, 0.8], [0.1, -0.9, 0.5]],
        ),
        0,
    ),
    "a far optimum": (far(lambda x, y: (x[0] / 3e7 - 1) ** 2 + (y[0] - 1) ** 2), 0),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_small_models_that_trouble_solvers(name):
    problem, best = OPTIMA[name]
    for seed in range(5):
        result = bq.solve(problem, seed=seed)
        assert (result.success, result.check) == (True, bq.Check.CERTIFICATE)
        assert result.upper_value == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize(
    ("problem", "status", "text"),
    [
        (far(lambda x, y: y[0] - x[0]), bq.Status.UPPER_UNBOUNDED, "leader"),
        (far(lambda x, y: -jnp.log1p(x[0])), bq.Status.UPPER_UNBOUNDED, "leader"),
        (
            bq.Problem(far(print).lower, bq.Level(lambda x, y: -y[0], (0, INF))),
            bq.Status.LOWER_UNBOUNDED,
            "follower",
        ),
        (
            following(lambda x, y: y[0], ineq=lambda x, y: [y[0] - 2, 1.25 - y[1]]),
            bq.Status.LOWER_INFEASIBLE,
            "lower level's ineq[1] is broken by 0.25",
        ),
        (
            bq.Problem(
                bq.Level(lambda x, y: x[0], (0, 1), eq=lambda x, y: y[0] - 3),
                bq.Level(lambda x, y: (y[0] - x[0]) ** 2, (0, 5)),
            ),
            bq.Status.UPPER_INFEASIBLE,
            "upper level's eq[0] is broken by 2",
        ),
    ],
)
def test_a_problem_without_an_optimum_says_why(problem, status, text):
    result = bq.solve(problem)
    assert (result.status, result.success) == (status, False)
    assert text in result.message


def tolled_ring(nodes=12):
    """Two trips on a ring with chords: redundant equalities, and degenerate vertices."""
    arcs = [(i, (i + step) % nodes) for i in range(nodes) for step in (1, -1, 3)]
    incidence = np.array([[(a == v) - (b == v) for a, b in arcs] for v in range(nodes)])
    cost = np.random.default_rng(0).integers(2, 9, len(arcs))
    cost[2::9] = 0
    tolled, supply = np.eye(len(arcs))[:, 2::9], np.eye(nodes)[[0, 3]] - np.eye(nodes)[[7, 10]]
    upper = bq.Level(lambda x, y: y.sum(0) @ tolled @ x, (np.zeros(4), 12), maximize=True)
    lower = bq.Level(
        lambda x, y: y.sum(0) @ (cost + tolled @ x),
        (np.zeros((2, len(arcs))), INF),
        eq=lambda x, y: y @ incidence.T - supply,
    )

    def revenue(x):
        flows = (
            linprog(cost + (1 - 1e-6) * tolled @ x, A_eq=incidence, b_eq=row).x for row in supply
        )
        return sum(flows) @ tolled @ x

    return bq.Problem(upper, lower), revenue


def test_tolls_are_at_least_as_good_as_any_sampled_and_the_drivers_agree():
    problem, revenue = tolled_ring()
    result = bq.solve(problem)
    assert (result.success, result.structure) == (True, Structure.LINEAR)
    assert result.upper_value == pytest.approx(revenue(np.asarray(result.xu)))
    assert (
        result.upper_value
        >= max(map(revenue, np.random.default_rng(0).integers(0, 13, (150, 4)))) - 1e-9
    )
    assert result.optima.gain_left == 0
    assert bq.verify(problem, np.full(4, 12), result.xl).follower_gap > 1


def test_a_run_on_the_host_resumes_exactly_and_keeps_its_budgets(tmp_path):
    problem, path = tolled_ring()[0], tmp_path / "run.npz"
    whole = bq.solve(problem, seed=1)
    for number in range(1, whole.generations):
        part = bq.solve(problem, seed=1, checkpoint=path, callback=lambda _: True)
        assert (part.generations, part.verified, part.success) == (number, True, False)
    assert_same(bq.solve(problem, seed=1, checkpoint=path), whole)
    for cap in (130, 150):
        short = bq.solve(problem, budget=bq.Budget(evaluations=cap))
        assert sum(short.evaluations[:4]) <= cap
    hurried = bq.solve(problem, budget=bq.Budget(seconds=1e-9))
    assert hurried.status == bq.Status.BUDGET_SPENT


@pytest.mark.parametrize("condition", [1e1, 1e6])
def test_newtons_method_does_not_feel_the_condition_number(condition):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
    weights = np.geomspace(1, condition, 12)
    lower = bq.Level(lambda x, y: weights @ jnp.cosh(turn @ (y - x[0]) / 5), (np.full(12, -3), 3))
    result = bq.solve(
        bq.Problem(bq.Level(lambda x, y: (x[0] - 1) ** 2 + y.mean() ** 2, (-2, 2)), lower)
    )
    assert (result.success, result.certified) == (True, True)
    assert_allclose(result.xl, 0.5, atol=1e-6)
    assert result.evaluations.lower < 5 * result.evaluations.lower_calls < 1000


def test_a_size_past_the_limit_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(conditions, "LARGEST", 50)
    with pytest.raises(ValueError, match="exact follower takes at most 50"):
        bq.solve(tolled_ring()[0])


def test_only_a_complete_search_leaves_nothing_to_gain():
    assert bq.solve(bid()).optima.gain_left > 0
    upper = bq.Level(lambda x, y: x[0] - 3 * y[0], (0, 10))
    lower = bq.Level(lambda x, y: y[0], (0, 6), lambda x, y: 2 * x[0] - 2 - y[0])
    result = bq.solve(bq.Problem(upper, lower))
    assert (result.upper_value, result.optima.gain_left) == (pytest.approx(-14), 0)


@pytest.mark.parametrize("slope", [0.3, 0.7, 1.1, 1.3, 1.7, 2.3])
def test_an_optimum_where_the_followers_set_ends_leaves_it_an_answer(slope):
    def rows(x, y):
        return slope * x[0] - y[0], y[0] + x[0] / 7 - 1

    upper = bq.Level(lambda x, y: -x[0], (0, 9))
    result = bq.solve(bq.Problem(upper, bq.Level(lambda x, y: y[0] ** 2, (-9, 9), rows)))
    x = float(result.xu[0])
    assert result.success
    assert x == pytest.approx(1 / (slope + 1 / 7), abs=1e-10)
    assert max(rows([x], [slope * x])) <= 0


def test_reading_the_matrices_counts_against_the_budget(monkeypatch):
    clock, measure = [0.0], system.System._measure

    def slowly(*arguments):
        clock[0] += 100
        return measure(*arguments)

    monkeypatch.setattr(programs, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(system.System, "_measure", slowly)
    result = bq.solve(bid(), budget=bq.Budget(seconds=10))
    assert (result.status, result.generations) == (bq.Status.BUDGET_SPENT, 1)
    assert result.verified


@pytest.mark.slow
def test_a_sharp_entropy_term_at_a_zero_bound():
    worth, blur = np.array([3, 2, 0]), 0.01

    def follower(x, y):
        return (jnp.append(x, 0) - worth) @ y + blur * y @ jnp.log(y)

    def revenue(x):
        return x @ special.softmax((worth - np.append(x, 0)) / blur)[:2]

    upper = bq.Level(lambda x, y: x @ y[:2], ([0, 0], 6), maximize=True)
    lower = bq.Level(follower, (np.zeros(3), 1), eq=lambda x, y: y.sum() - 1)
    result = bq.solve(bq.Problem(upper, lower))
    best = optimize.minimize_scalar(lambda p: -revenue(np.array([p, 6])), bounds=(2.5, 3))
    assert result.success
    assert result.upper_value == pytest.approx(-best.fun, abs=4e-6)
    assert result.evaluations.lower_calls < 3000  # Newton's method has not given up


@pytest.mark.parametrize(
    ("objective", "kinked"),
    [
        (lambda x, y: jax.nn.logsumexp(y - x), False),
        (lambda x, y: -jax.nn.log_softmax(y * x)[0], False),
        (lambda x, y: jax.nn.logsumexp(y - x) + y.max(), True),
        (lambda x, y: jnp.abs(jnp.exp(y).sum() - 3), True),
    ],
)
def test_the_guards_inside_a_softmax_are_no_kinks(objective, kinked):
    level = bq.Level(objective, ([-1, -1], 1))
    assert degrees_of(read(bq.Problem(level, level)).lower.formula).kinked == kinked


@pytest.mark.slow
def test_descents_slide_along_the_ties_of_a_large_qp_and_so_agree():
    result = bq.solve(bq.suites.smd(6, 60, 60, transform_seed=0).problem)
    assert result.success
    assert result.certified
    assert abs(result.upper_value) < 1e-9
    assert result.optima.distinct == 1
