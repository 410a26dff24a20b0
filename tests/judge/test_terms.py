"""The judge's two tests scale with terms, so every way of solving decides alike."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bleaq_jax as bq
from bleaq_jax import Level
from bleaq_jax.runtime import programs


def counting(objective, top=2, rows=None, **options):
    return Level(objective, (0, top), rows, integer=True, **options)


def cheapest(penalty, low=0, **options):
    """y[0] is cheaper than y[1], and y[2] is a penalty."""
    return Level(
        lambda x, y: y[0] + 1.01 * y[1] + penalty * y[2],
        ([0, 0, low], 6),
        lambda x, y: 4 + x[0] - y[0] - y[1],
        **options,
    )


def at_cost_price(**options):
    """y[1] earns what it costs."""
    return Level(lambda x, y: y[0] + 0.1 * y[1] + 0.2 * y[1] - 0.3 * y[1], ([0, 0], 5), **options)


GREEDY = counting(lambda x, y: x[0] - y[1])
PROVED = {
    "a row that rounding breaks": (
        bq.Problem(
            counting(lambda x, y: x[0] + y[0]),
            counting(lambda x, y: -y[0], 9, lambda x, y: 0.1 * y[0] * 7e10 - 2.1e10),
        ),
        3,
    ),
    "a row whose small term matters": (
        bq.Problem(
            counting(lambda x, y: x[0] + y[1]),
            Level(
                lambda x, y: -99 * y[0] - y[1],
                (0, [1, 9]),
                lambda x, y: y[0] + 1e-10 * (y[1] - 2) - 1,
                integer=True,
            ),
        ),
        2,
    ),
    "a leader's row in tiny units among ties": (
        bq.Problem(
            counting(lambda x, y: x[0] - y[0], rows=lambda x, y: 1e-12 * (y[0] - 4)),
            counting(lambda x, y: x[0] * y[0], 7),
        ),
        -4,
    ),
    "a leader's row in huge units among ties": (
        bq.Problem(
            counting(lambda x, y: x[0] - y[0], rows=lambda x, y: 0.1 * y[0] * 7e10 - 2.1e10),
            counting(lambda x, y: x[0] * y[0], 7),
        ),
        -3,
    ),
    "a tie that rounding breaks": (
        bq.Problem(
            counting(lambda x, y: x[0] - 9 * y[0], 3),
            counting(lambda x, y: (0.1 * x[0] - 0.3) * y[0] * jnp.sign(x[0] - 2.5), 1),
        ),
        -6,
    ),
    "costs that cancel on whole numbers": (bq.Problem(GREEDY, at_cost_price(integer=True)), -5),
    "costs that cancel in an LP": (bq.Problem(GREEDY, at_cost_price()), -5),
    "constants that cancel in a row": (
        bq.Problem(
            counting(lambda x, y: x[0] + y[0]),
            counting(lambda x, y: -y[0], 9, lambda x, y: 100000.1 + 0.1 * y[0] - 100000.4),
        ),
        3,
    ),
    "a black box in huge units": (
        bq.Problem(
            counting(lambda x, y: x[0] + y[0]),
            counting(lambda x, y: -y[0], 5, bq.black_box(lambda x, y: 1.1 * y[0] * 1e9 - 3.3e9)),
        ),
        3,
    ),
    "a near tie far from the origin": (
        bq.Problem(
            counting(lambda x, y: x[0] + 1e9 - y[0]),
            Level(lambda x, y: (y[0] - 1e9 - 0.4999) ** 2, (1e9, 1e9 + 3), integer=True),
        ),
        0,
    ),
    "a paid penalty in an LP": (bq.Problem(GREEDY, cheapest(1e9, 1)), 0),
    "a paid penalty on whole numbers": (bq.Problem(GREEDY, cheapest(1e12, 1, integer=True)), 0),
    "an idle penalty under a pessimist": (
        bq.Problem(counting(lambda x, y: x[0] + y[1]), cheapest(1e9), pessimistic=True),
        0,
    ),
    "a large price on every choice": (
        bq.Problem(
            GREEDY,
            Level(
                lambda x, y: (1e8 + jnp.array([1, 1.5])) @ y,
                ([0, 0], 6),
                eq=lambda x, y: y.sum() - 4,
            ),
        ),
        0,
    ),
    "a term of f that is NaN at one xu": (
        bq.Problem(
            counting(lambda x, y: x[0] + y[0]),
            Level(lambda x, y: y[0] + jnp.log(x[0] - 0.5), (0, 1)),
        ),
        1,
    ),
}


@pytest.mark.parametrize("name", PROVED)
def test_the_true_optimum_is_certified(name):
    problem, best = PROVED[name]
    result = bq.solve(problem)
    assert (result.success, result.certified) == (True, True)
    assert result.upper_value == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize(
    "bend", [0.0, pytest.param(1e-3, marks=pytest.mark.slow)], ids=["host", "device"]
)
def test_a_penalty_that_both_answers_pay_excuses_no_gap(bend):
    def cost(x, y):
        return y[0] + 1e8 * y[1] + (bend * jnp.sin(y[0]) if bend else 0)

    problem = bq.Problem(Level(lambda x, y: x[0], (0, 1)), Level(cost, ([0, 1], [1, 2])))
    assert bq.verify(problem, [0], [0, 1]).ok
    found = bq.verify(problem, [0], [0.01, 1])
    assert (found.ok, found.follower_gap) == (False, pytest.approx(0.01, rel=2e-3))


@pytest.mark.parametrize(("x64", "whole"), [(True, True), (False, False)])
def test_verify_takes_an_answer_that_rests_on_a_tie(x64, whole):
    def cost(toll, flow):
        return (2.1 + toll[0]) * flow[0] + 5.3 * flow[1]

    with jax.enable_x64(x64):
        drivers = Level(cost, ([0, 0], 1), eq=lambda x, y: y.sum() - 1, integer=whole)
        problem = bq.Problem(Level(lambda x, y: x[0] * y[0], (0, 10), maximize=True), drivers)
        result = bq.solve(problem)
        assert result.upper_value == pytest.approx(3.2)
        assert bq.verify(problem, result.xu, result.xl).ok


@pytest.mark.parametrize(("unit", "constant"), [(1e-9, 0), (1, 1e9)])
def test_verify_tells_a_pessimists_worst_tie_in_any_units(unit, constant):
    leader = Level(lambda x, y: unit * y[0] + constant, (0, 1))
    problem = bq.Problem(leader, Level(lambda x, y: y[1], ([0, 0], 5)), pessimistic=True)
    assert [bq.verify(problem, [0], [y, 0]).ok for y in (5, 0)] == [True, False]


def test_verify_sees_a_leaders_own_row_in_tiny_units():
    leader = Level(lambda x, y: x[0], (0, 5e-9), lambda x, y: x[0] - 3e-9)
    problem = bq.Problem(leader, Level(lambda x, y: y[0], (0, 1)))
    assert [bq.verify(problem, [x], [0]).ok for x in (3e-9 * (1 + 1e-12), 4e-9)] == [True, False]


def test_the_rounding_of_a_norms_curvature_hides_no_tie():
    """Every point between two towns is as near to both."""

    def distances(x, y):
        towns = jnp.array([[0.0, 0], [-3, -6]])
        return jnp.linalg.norm(y[0] * jnp.array([1, 2]) - towns, axis=1).sum()

    result = bq.solve(bq.Problem(counting(lambda x, y: x[0] - y[0]), Level(distances, (-3, 9))))
    assert result.upper_value == pytest.approx(0, abs=1e-3)


def test_an_enumeration_that_is_cut_short_has_a_bound_and_no_estimate():
    """Only the last of the points, which the tree sees at once, shuts the follower out."""
    rng, budget = np.random.default_rng(0), bq.Budget(generations=1)
    weights = 1.0 * rng.integers(1, 9, 10)
    follower = counting(lambda x, y: -y[0], 1, lambda x, y: y[0] + x.sum() - 10)
    for shape, bounded in (lambda v: v, True), (jnp.sqrt, False):
        leader = Level(
            lambda x, y, g=shape: g(weights @ x + 99 * y[0]), (0 * weights, 1), integer=True
        )
        optima = (result := bq.solve(bq.Problem(leader, follower), budget=budget)).optima
        assert result.upper_value - optima.gain_left <= shape(weights.sum()) + 1e-6
        assert optima.bound == (pytest.approx(weights.sum()) if bounded else -np.inf)


@pytest.mark.parametrize("pessimistic", [False, True])
def test_an_enumeration_hears_the_clock(pessimistic, monkeypatch):
    """The clock ticks when it is read, and one answer takes 2¹⁸ evaluations."""
    monkeypatch.setattr(programs, "time", SimpleNamespace(perf_counter=itertools.count().__next__))
    follower = Level(
        lambda x, y: jnp.sin(y @ jnp.arange(18.0) + x[0]), (np.zeros(18), 1), integer=True
    )
    problem = bq.Problem(Level(lambda x, y: y.sum(), (0, 3)), follower, pessimistic=pessimistic)
    result = bq.solve(problem, budget=bq.Budget(seconds=20))
    assert result.status == bq.Status.BUDGET_SPENT
    assert result.evaluations.lower < 3 * 2**18
