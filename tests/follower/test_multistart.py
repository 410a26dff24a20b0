"""Followers with many curved constraints or with steps, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bleaq_jax as bq
from bleaq_jax.follower.host.interface import NotConvex
from bleaq_jax.functions.conditions import layout_of
from bleaq_jax.functions.lifting import lifted
from bleaq_jax.functions.reading import read
from bleaq_jax.runtime import running

WAY = "on the host, by an interior-point method from many starts"


def distance(x, y):
    return jnp.sum((y - x) ** 2)


def level(objective, size=8, bound=3.0, **limits):
    return bq.Level(objective, (np.full(size, -bound), bound), **limits)


def circles(unit=1.0, bound=3.0):
    """Each pair of the answer is that of `xu`, scaled to a length of 1."""
    wish = np.stack([np.cos(np.arange(7)), np.sin(np.arange(7))], 1).ravel()
    upper = level(lambda x, y: (distance(y, wish) + distance(x, 2 * wish)) / unit, 14)
    lower = level(
        lambda x, y: unit * distance(x, y),
        14,
        bound,
        eq=lambda x, y: (jnp.sum(y.reshape(7, 2) ** 2, 1) - 1) / unit,
    )
    return bq.Problem(upper, lower), wish


@pytest.mark.parametrize("rounded", [jnp.floor, jnp.ceil, jnp.round])
def test_only_the_rounded_number_closes_the_gaps_of_a_step(rounded):
    problem = bq.Problem(level(distance, 1), level(lambda x, y: rounded(y[0]), 1))
    model = read(problem)
    kinks = layout_of(model, stairs=True).follower_kinks
    for y in (-1.7, -1.0, 0.0, 0.3, 2.6):
        at = model.lower.formula, kinks, model.data(1), np.zeros(1), np.array([y])
        fits = [k for k in range(-3, 4) if lifted(*at, np.array([k], float)).gaps.max() <= 0]
        assert fits == [rounded(y)]


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "bound"), [(1.0, 3.0), (1e-4, np.inf)])
def test_curved_equalities_in_any_units(unit, bound):
    problem, wish = circles(unit, bound)
    result = bq.solve(problem)
    assert result.success
    assert not result.certified
    assert result.lower_solve.startswith(WAY)
    assert_allclose([result.xu, result.xl], [2 * wish, wish], atol=1e-6)
    assert_allclose(result.multipliers.eq, unit**2, rtol=1e-5)


@pytest.mark.slow
def test_it_works_under_jit_and_keeps_to_a_budget():
    problem, wish = circles()
    assert_allclose(jax.jit(lambda: bq.solve(problem).xl)(), wish, atol=1e-6)
    result = bq.solve(problem, budget=bq.Budget(evaluations=20_000))
    assert result.status == bq.Status.BUDGET_SPENT
    assert sum(result.evaluations[:4]) <= 20_000


@pytest.mark.slow
def test_both_levels_break_the_symmetry_between_their_variables():
    case = bq.suites.smd(10, 20, 30)
    result = bq.solve(case.problem)
    assert result.success
    assert_allclose(result.upper_value, case.upper_value, rtol=1e-7)
    assert (np.sum(result.xu < 0), np.sum(result.xl[:20] < 0)) == (2, 2)

    even = np.append(np.full(20, 19**-0.5), result.xl[20:])
    found = bq.verify(case.problem, result.xu, even)
    assert not found.ok
    assert_allclose(found.follower_gap, 0.592224, rtol=1e-5)


@pytest.mark.slow
def test_curved_ties_go_to_a_leader_with_kinks():
    case = bq.suites.smd(12, 8, 8)
    result = bq.solve(case.problem)
    assert result.success
    assert result.lower_solve.startswith(WAY)
    assert_allclose(result.upper_value, case.upper_value, rtol=1e-8)


@pytest.mark.slow
def test_the_best_point_of_a_set_in_shells_lies_on_the_nearer_one():
    def shells(v):
        return jnp.floor(v @ v + 0.5) - v @ v

    wish = np.full(8, np.sqrt(2.8 / 8))
    upper = level(lambda x, y: distance(x, wish) + distance(x, y), ineq=lambda x, y: shells(x))
    result = bq.solve(bq.Problem(upper, level(distance, ineq=lambda x, y: shells(y))))
    assert result.success
    assert result.lower_solve.startswith(WAY)
    assert_allclose(result.upper_value, (3**0.5 - 2.8**0.5) ** 2, rtol=1e-6)


@pytest.mark.slow
def test_a_follower_cuts_its_load_to_save_a_truck():
    lower = level(lambda x, y: distance(x, y) + jnp.ceil(y.sum() / 5))
    result = bq.solve(bq.Problem(level(lambda x, y: distance(x, 1.3) + distance(y, 1.25)), lower))
    assert result.success
    assert result.lower_solve.startswith(WAY)
    assert_allclose([*result.xl, result.lower_value], [1.25] * 8 + [2.02], atol=1e-6)


@pytest.mark.parametrize(
    ("cost", "limit", "gap"),
    [
        (lambda y: -jnp.floor(y.sum() / 4), lambda x, y: y.sum() - 4, 4.68),
        (lambda y: jnp.ceil(y[0]), lambda x, y: -y[0], 4.91),
        (lambda y: jnp.ceil(y[0]) - jnp.floor(y[0]), None, 4.91),
    ],
    ids=["a full load", "a fixed charge", "two steps"],
)
def test_a_step_of_which_only_the_edge_is_feasible_is_found(cost, limit, gap):
    lower, xu = level(lambda x, y: distance(x, y) + 5 * cost(y), ineq=limit), np.full(8, 0.3)
    found = bq.verify(bq.Problem(level(distance), lower), xu, xu)
    assert not found.ok
    assert_allclose(found.follower_gap, gap, rtol=1e-8)


@pytest.mark.slow
def test_an_optimum_at_a_jump_of_the_answer_is_left_to_the_general_search(monkeypatch):
    """The answer has the sign of `xu`, and the leader wants opposite signs."""

    def general(*_, **__):
        raise NotConvex("taken over")

    monkeypatch.setattr(running, "Compiled", general)
    upper = level(lambda x, y: distance(x, -0.5) + distance(y, 1.0))
    with pytest.raises(NotConvex, match="taken over"):
        bq.solve(bq.Problem(upper, level(distance, ineq=lambda x, y: 1 - y * y)))
