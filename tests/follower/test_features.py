"""Whole numbers, the user's own solver, multipliers and pessimism, each against an exact oracle."""

import itertools

import cma
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from tiers import slow

import bleaq_jax as bq

SEEDS = range(5)


def assert_solves(problem, best, tolerance=1e-7, seeds=SEEDS):
    for seed in seeds:
        result = bq.solve(problem, seed=seed)
        assert result.success, result
        assert result.upper_value == pytest.approx(best, abs=tolerance * (1 + abs(best)))
    return result


def moore_and_bard(**options):
    def rows(x, y):
        return jnp.array([[-25, 20], [1, 2], [2, -1], [-2, -10]]) @ jnp.append(x, y) - jnp.array(
            [30, 10, 15, -15]
        )

    upper = bq.Level(lambda x, y: -x[0] - 10 * y[0], (0, 10), integer=True)
    return bq.Problem(upper, bq.Level(lambda x, y: y[0], (0, 5), rows, integer=True), **options)


def test_moore_and_bards_example_is_not_its_relaxation():
    result = assert_solves(moore_and_bard(), -22)
    assert (result.xu.tolist(), result.xl.tolist()) == ([2], [2])
    assert (result.check, result.certified) == (bq.Check.ENUMERATION, True)


def test_an_integer_leader_over_an_lp_against_the_milp_of_its_conditions():
    rng, k = np.random.default_rng(0), 8
    A, B = rng.integers(-5, 10, (2, k, k))
    b, (c, d, e) = 3 * (A + B).sum(1) + 9.5, rng.uniform(-10, 10, (3, k))
    upper = bq.Level(lambda x, y: c @ x + d @ y, (np.zeros(k), 10), integer=True)
    lower = bq.Level(lambda x, y: e @ y, (np.zeros(k), 10), lambda x, y: A @ x + B @ y - b)

    rows = np.block([[A, B], [np.zeros((k, k)), np.eye(k)], [np.zeros((k, k)), -np.eye(k)]])
    limit, big, eye = np.concatenate([b, np.full(k, 10), np.zeros(k)]), 2e3, np.eye(3 * k)
    exact = milp(
        np.concatenate([c, d, np.zeros(6 * k)]),
        integrality=np.repeat([1, 0, 0, 1], [k, k, 3 * k, 3 * k]),
        bounds=Bounds(0, np.repeat([10, np.inf, 1], [2 * k, 3 * k, 3 * k])),
        constraints=[
            LinearConstraint(np.hstack([rows, 0 * eye, 0 * eye]), ub=limit),
            LinearConstraint(np.hstack([rows, 0 * eye, -big * eye]), lb=limit - big),
            LinearConstraint(np.hstack([0 * rows, eye, -big * eye]), ub=0),
            LinearConstraint(np.hstack([np.zeros((k, 2 * k)), rows[:, k:].T, 0 * eye[:k]]), -e, -e),
        ],
        options={"mip_rel_gap": 0},
    )
    result = assert_solves(bq.Problem(upper, lower), exact.fun, 1e-6)
    assert np.all(result.xu == np.round(result.xu))


def test_interdicting_a_shortest_path():
    arcs = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (2, 4), (3, 4), (3, 5), (4, 5), (1, 4)]
    nodes = np.array([[(a == v) - (b == v) for a, b in arcs] for v in range(6)])
    cost, delay = np.random.default_rng(1).integers(1, 10, (2, 10))
    supply = np.array([1, 0, 0, 0, 0, -1])

    def length(x, y):
        return (cost + delay * x) @ y

    upper = bq.Level(
        length, (np.zeros(10), 1), lambda x, y: x.sum() - 3, maximize=True, integer=True
    )
    lower = bq.Level(length, (np.zeros(10), 1), eq=lambda x, y: nodes @ y - supply)
    plans = (np.isin(range(10), hit) for hit in itertools.combinations(range(10), 3))
    best = max(linprog(cost + delay * x, A_eq=nodes, b_eq=supply, bounds=(0, 1)).fun for x in plans)
    assert_solves(bq.Problem(upper, lower), best)


def knapsack(size, own=False):
    profit, weight, price = np.random.default_rng(size).integers(1, 30, (3, size))
    room, purse = weight.sum() // 2, price.sum() // 5

    def pack(x, _):
        fits = LinearConstraint(weight, ub=room)
        return milp(-profit, integrality=1, bounds=Bounds(0, 1 - x), constraints=fits).x

    def worth(x, y):
        return profit @ y

    solver = bq.black_box(pack, shape=size) if own else None
    upper = bq.Level(worth, (np.zeros(size), 1), lambda x, y: price @ x - purse, integer=True)
    lower = bq.Level(
        worth,
        (np.zeros(size), 1),
        lambda x, y: [weight @ y - room, x + y - 1],
        maximize=True,
        integer=True,
        solver=solver,
    )
    sets = np.array(list(itertools.product((0, 1), repeat=size)), np.int16)
    packs, plans = sets[sets @ weight <= room], sets[sets @ price <= purse]
    return bq.Problem(upper, lower), np.where(plans @ packs.T == 0, packs @ profit, 0).max(1).min()


@pytest.mark.parametrize("own", [False, True], ids=["built in", "milp"])
def test_knapsack_interdiction(own):
    assert assert_solves(*knapsack(12, own)).certified


@pytest.mark.slow
def test_a_knapsack_too_large_to_enumerate():
    assert assert_solves(*knapsack(15), seeds=[0]).check == bq.Check.BRANCH_AND_BOUND


@pytest.mark.parametrize("top", [slow(4), 60], ids=["enumerated", "branched"])
def test_mixed_variables_at_both_levels(top):
    def follower(x, y):
        return (y["trucks"] - x[0] - 0.3) ** 2 + (y["load"] - x[1] - y["trucks"]) ** 2

    def leader(x, y):
        return (x[0] - 2.6) ** 2 + (y["load"] - 4.5) ** 2 + x[1] ** 2

    # trucks = x0 and load = x0 + x1, so F = (x0 - 2.6)² + (x0 - 4.5)² / 2.
    upper = bq.Level(leader, ([0, -3], [4, 3]), integer=[True, False])
    lower = bq.Level(
        follower, (0, {"trucks": top, "load": 9}), integer={"trucks": True, "load": False}
    )
    result = assert_solves(
        bq.Problem(upper, lower), 0.16 + 1.125, seeds=SEEDS[: 5 if top == 4 else 1]
    )
    assert (result.xu[0], result.xl["trucks"], result.certified) == (3, 3, True)


def test_a_large_nonlinear_integer_follower_is_searched_and_says_so():
    lower = bq.Level(
        lambda x, y: jnp.sum(jnp.cosh((y - x[0] - 0.2) / 9)), (np.zeros(6), 40), integer=True
    )
    upper = bq.Level(lambda x, y: (y.mean() - 2) ** 2, (0, 4), integer=True)
    result = assert_solves(bq.Problem(upper, lower), 0, seeds=[0])
    assert (result.check, result.certified) == (bq.Check.SEARCH, False)


def merit_order(maximize=False):
    """Plants of 50, 30 and 60 units, costing 10, 30 and 50, serve 70. The leader has the first."""
    sign = -1 if maximize else 1
    upper = bq.Level(
        lambda x, y, prices: (-prices.eq[0] - 10) * y[0], (0, 50), maximize=True, multipliers=True
    )
    lower = bq.Level(
        lambda x, y: sign * jnp.array([10, 30, 50]) @ y,
        (0, [99, 30, 60]),
        ineq=lambda x, y: y[0] - x[0],
        eq=lambda x, y: y.sum() - 70,
        maximize=maximize,
    )
    return bq.Problem(upper, lower)


@pytest.mark.parametrize("maximize", [False, True])
def test_a_producer_withholds_capacity_up_to_the_tie_of_the_price(maximize):
    result = assert_solves(merit_order(maximize), 40 * 40)
    assert_allclose([result.xu[0], *result.multipliers.ineq, *result.multipliers.eq], [40, 40, -50])


@pytest.mark.slow
def test_the_compiled_search_reports_multipliers_in_the_users_units():
    upper = bq.Level(lambda x, y: (x[0] - 3) ** 2, (0, 5))
    lower = bq.Level(lambda x, y: 100 * jnp.cosh(y[0] - x[0]), (0, 5), lambda x, y: 5 * (y[0] - 1))
    assert_allclose(bq.solve(bq.Problem(upper, lower)).multipliers.ineq, [20 * np.sinh(2)], 1e-6)


@pytest.mark.slow
def test_pessimism_over_a_face_of_ties():
    def problem(**options):
        upper = bq.Level(lambda x, y: y[0] - y[1] - 2 * x[0], (0, 3), lambda x, y: y[1] - 2)
        return bq.Problem(
            upper,
            bq.Level(lambda x, y: -y.sum(), ([0, 0], 5), lambda x, y: y.sum() - x[0]),
            **options,
        )

    assert_solves(problem(), -7, seeds=[0])
    result = assert_solves(problem(pessimistic=True), -2, 1e-6)  # y = (x, 0), and (0, x) must fit
    assert result.xu[0] <= 2 + 1e-9
    assert bq.verify(problem(pessimistic=True), [2], [2, 0]).ok
    assert not bq.verify(problem(pessimistic=True), [2], [0, 2]).ok
    assert bq.verify(problem(pessimistic=True), [3], [3, 0]).violation == pytest.approx(1)


def test_a_pessimistic_optimum_is_approached_from_the_safe_side():
    upper = bq.Level(lambda x, y: 5 * y[0] - x[0], (0, 2))
    problem = bq.Problem(upper, bq.Level(lambda x, y: (1 - x[0]) * y[0], (0, 1)), pessimistic=True)
    result = assert_solves(problem, -1, 1e-6)
    assert result.xu[0] < 1
    assert result.xl[0] == 0


@pytest.mark.slow
def test_pessimism_between_two_wells():
    upper = bq.Level(lambda x, y: (x[0] - 1) ** 2 + y[0], (0.5, 2))
    lower = bq.Level(lambda x, y: (y[0] ** 2 - x[0] ** 2 / 4) ** 2, (-3, 3))
    result = assert_solves(bq.Problem(upper, lower, pessimistic=True), 7 / 16, 1e-6)
    assert result.xl[0] == pytest.approx(3 / 8, abs=1e-3)


@pytest.mark.slow
def test_a_slow_solver_gets_under_a_third_of_the_calls_that_cma_es_needs():
    mix, calls = np.random.default_rng(0).normal(size=(4, 3)) / 2, []

    def follower(x, y, xp=jnp):
        return xp.sum(xp.cosh(y - xp.tanh(mix @ x)))

    def leader(x, y):
        return ((x - 1) ** 2).sum() + ((y - 0.3) ** 2).sum()

    def solver(x, _):
        calls.append(x)
        return np.tanh(mix @ x)

    def reduced(x):
        return leader(x, solver(x, None))

    best = optimize.minimize(reduced, np.ones(3), tol=1e-12).fun
    lower = bq.Level(follower, (np.full(4, -2), 2), solver=bq.black_box(solver, shape=4))
    calls.clear()
    assert_solves(bq.Problem(bq.Level(leader, (np.full(3, -3), 3)), lower), best, 1e-9)
    ours = len(calls)
    calls.clear()
    for seed in SEEDS:
        options = {
            "bounds": [-3, 3],
            "ftarget": best + 1e-9 * (1 + best),
            "seed": 1 + seed,
            "verbose": -9,
        }
        cma.CMAEvolutionStrategy(np.zeros(3), 1.5, options).optimize(reduced)
    assert 3 * ours <= len(calls)


@pytest.mark.parametrize(
    "wrong", [lambda x, y: x / 2, lambda x, y: x + 99], ids=["worse", "infeasible"]
)
def test_a_wrong_solver_is_not_believed(wrong):
    upper = bq.Level(lambda x, y: (x[0] - 2) ** 2 + y[0], (1, 4))
    result = bq.solve(
        bq.Problem(upper, bq.Level(lambda x, y: (y[0] - x[0]) ** 2, (0, 5), solver=wrong))
    )
    assert (result.status, result.verified) == (bq.Status.SOLVER_BEATEN, False)
    assert "solver was beaten" in result.message
    assert "At xu = [" in result.message


def test_verify_many_runs_and_checkpoints_take_whole_numbers(tmp_path):
    problem, path = moore_and_bard(), tmp_path / "run.npz"
    assert bq.verify(problem, [2], [2]).ok
    assert bq.verify(problem, [2], [3]).xl.tolist() == [2]
    assert bq.verify(problem, [2], [1.1]).violation == pytest.approx(1)  # as if it were 1
    assert bq.solve_many(problem, seeds=2).upper_value.tolist() == [-22, -22]
    bq.solve(problem, checkpoint=path)
    with pytest.raises(ValueError, match="another problem"):
        bq.solve(moore_and_bard(pessimistic=True), checkpoint=path)
    with jax.enable_x64(False):
        assert bq.solve(problem).xu.dtype == np.float32
    leader, _ = bq.plot.landscape(merit_order(), bq.solve(merit_order()), points=5)
    assert leader.get_ylabel() == "xl[2]"


PLAIN = bq.Level(lambda x, y: y[0], (0, 1))


def level(**options):
    return bq.Level(**vars(PLAIN) | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: bq.solve(
                bq.Problem(
                    level(bounds=(0, np.inf), integer=True), level(objective=lambda x, y: y[0] ** 2)
                )
            ),
            "upper level: integer: variable 0 needs finite bounds",
        ),
        (
            lambda: bq.Problem(level(bounds=(0.2, 0.8), integer=True), PLAIN),
            "a whole number between",
        ),
        (lambda: bq.Problem(level(integer=[True, False]), PLAIN), "mask of the bounds' shape"),
        (lambda: bq.Problem(level(solver=print), PLAIN), "solver is for the follower"),
        (lambda: bq.Problem(PLAIN, level(multipliers=True)), "multipliers is for the leader"),
        (lambda: bq.Problem(level(multipliers=True), level(integer=True)), "integer follower"),
        (lambda: bq.Problem(PLAIN, level(solver=print), pessimistic=True), "your own solver"),
        (lambda: bq.solve(bq.Problem(level(multipliers=True), PLAIN)), r"\(xu, xl, multipliers\)"),
        (
            lambda: bq.solve(bq.Problem(PLAIN, level(solver=lambda x, y: [1, 2]))),
            "return 1 numbers",
        ),
        (lambda: bq.solve(moore_and_bard(), bq.BLEAQ.paper()), "integer cannot be used"),
        (
            lambda: bq.BLEAQ().init(merit_order(), jax.random.key(0)),
            "multipliers cannot be used with init and step",
        ),
        (lambda: bq.respond(moore_and_bard(), [2]), "respond does not take a problem with integer"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
