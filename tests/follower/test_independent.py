"""Followers that do not affect each other are solved as one, and judged one by one."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bleaq_jax as bq
from bleaq_jax.functions.reading import read

slow = pytest.mark.slow


def commuters(detours, units=None, constant=0.0, own=lambda y, i: y[i], **options):
    """Each takes the tolled road up to the cost of a detour, and an indifferent one may go either
    way."""

    def commuter(i):
        def cost(x, y):
            return (units[i] if units else 1.0) * (x[0] * own(y, i)[0] + detours[i] * own(y, i)[1])

        return bq.Level(
            lambda x, y: cost(x, y) + constant * (i == 0),
            (np.zeros(2), 1),
            ineq=lambda x, y: 1 - own(y, i).sum(),
            **options,
        )

    leader = bq.Level(lambda x, y: x[0] * sum(one[0] for one in y), (0, 10), maximize=True)
    return bq.Problem(leader, [commuter(i) for i in range(len(detours))])


@pytest.mark.parametrize(
    ("units", "constant"),
    [([1.0, 1.0, 1.0], 0.0), ([1e9, 1.0, 1e-9], 0.0), ([1e-9, 1e-9, 1e9], 1.0), (None, 1e9)],
)
@pytest.mark.slow
def test_each_keeps_its_own_units(units, constant):
    problem = commuters([2.0, 5.0, 7.0], units, constant)
    result, rates = bq.solve(problem), np.array(units or [1, 1, 1]) * [2, 5, 5]
    assert result.success
    assert result.certified
    assert "as one for 3 independent followers" in result.lower_solve
    assert result.optima.gain_left == 0
    assert result.worst_tie == pytest.approx(5, abs=1e-6)
    assert result.upper_value == pytest.approx(10, abs=1e-7)
    assert_allclose(result.xl, [[0, 1], [1, 0], [1, 0]], atol=1e-9)
    assert_allclose(result.followers.value, rates + np.array([constant, 0, 0]), rtol=1e-7)
    assert result.lower_value == pytest.approx(result.followers.value.sum())
    assert_allclose(result.multipliers.ineq[1], rates[1], rtol=1e-7)
    assert (result.followers.gap <= 1e-8 * rates).all()
    assert bq.verify(problem, 5.0, result.xl).ok
    check = bq.verify(problem, 5.0, [[0, 1], [1, 0], [0, 1]])
    assert not check.ok
    assert_allclose(check.xl[2], [1, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("own", "independent"),
    [
        (lambda y, i: jnp.stack(y)[i], True),
        (lambda y, i: (2 * jnp.concatenate(y))[2 * i : 2 * i + 2], True),
        (lambda y, i: y[i] + 1e-30 * y[0], False),
        (lambda y, i: y[i] + jnp.where(y[0][0] == 0.123, 1, 0), False),
        (lambda y, i: jnp.stack(y)[i - 1], False),
    ],
)
def test_independence_is_read_from_the_formulas(own, independent):
    assert read(commuters([2.0, 5.0], own=own)).traits.independent == independent


@slow
@pytest.mark.parametrize("own", [lambda y, i: y[i], lambda y, i: jnp.stack(y)[i]])
def test_a_batch_under_jit(own):
    problem = commuters([1.0, 2.0, 3.0, 4.5, 5.0, 6.0], own=own)
    result = jax.jit(bq.solve)(problem)
    assert result.success
    assert result.upper_value == pytest.approx(13.5, abs=1e-7)
    assert_allclose(result.followers.value, [1, 2, 3, 4.5, 4.5, 4.5], atol=1e-7)
    assert_allclose(np.stack(bq.respond(problem, 3.0))[:, 0], [0, 0, 1, 1, 1, 1], atol=1e-9)


@slow
def test_whole_numbers():
    problem = commuters([2.0, 5.0, 7.0], [1e6, 1.0, 1e-6], integer=True)
    problem = replace(problem, upper=replace(problem.upper, integer=True))
    result = bq.solve(problem)
    assert result.success
    assert (result.upper_value, result.optima.gain_left) == (10, 0)
    assert bq.verify(problem, result.xu, result.xl).ok
    assert not bq.verify(problem, 5.0, [[0, 1], [0.5, 0.5], [1, 0]]).ok
    with pytest.raises(ValueError, match="integer"):
        bq.respond(problem, 5.0)


@slow
def test_a_pessimist():
    problem = commuters([2.0, 5.0, 7.0])
    problem = replace(problem, upper=replace(problem.upper, integer=True), pessimistic=True)
    result = bq.solve(problem)
    assert result.success
    assert result.upper_value == pytest.approx(8)
    assert bq.verify(problem, result.xu, result.xl).ok
    assert not bq.verify(problem, 5.0, [[0, 1], [1, 0], [1, 0]]).ok


@slow
@pytest.mark.parametrize("count", [2, 6])
def test_kinks(count):
    """Each shrinks x by its own threshold."""

    def shrinker(i):
        return bq.Level(lambda x, y: (y[i] - x) ** 2 / 2 + (1 + 3 * i) * abs(y[i]), (-9, 9))

    leader = bq.Level(lambda x, y: (x - 2) ** 2 + (sum(y) - 2) ** 2, (-5, 5))
    problem = bq.Problem(leader, [shrinker(i) for i in range(count)])
    result = bq.solve(problem)
    assert result.success
    assert result.certified
    assert result.upper_value == pytest.approx(0.5, abs=1e-8)
    slopes = jax.jacfwd(lambda x: jnp.concatenate(bq.respond(problem, x)))(2.5)
    assert_allclose(slopes, np.arange(count) == 0, atol=1e-9)


@slow
@pytest.mark.parametrize("count", [2, 6])
def test_followers_that_are_proved_convex(count):
    def buyer(i):
        return bq.Level(lambda x, y: x * y[i] - (1 + i) * jnp.log1p(y[i]), (0, 50))

    leader = bq.Level(lambda x, y: (x - 0.1) * sum(y), (0.2, 0.9), maximize=True)
    result, mean = bq.solve(bq.Problem(leader, [buyer(i) for i in range(count)])), (count + 1) / 2
    assert result.success
    assert result.certified
    assert "as one" in result.lower_solve
    assert result.xu[0] == pytest.approx((0.1 * mean) ** 0.5, abs=1e-5)


@slow
def test_a_quadratic_that_is_not_convex_goes_back_to_the_game():
    followers = [bq.Level(lambda x, y, i=i: -((y[i] - x) ** 2), (0, 1 + i)) for i in range(2)]
    problem = bq.Problem(bq.Level(lambda x, y: (x - 0.2) ** 2 + y[0], (0, 0.9)), followers)
    result = bq.solve(problem)
    assert result.success
    assert result.upper_value == pytest.approx(0.09, abs=1e-6)
    assert_allclose(np.concatenate(bq.respond(problem, 0.7)), [0, 2])


@slow
def test_a_front():
    followers = [bq.Level(lambda x, y, i=i: (y[i] - x - i) ** 2, (0, 9)) for i in range(2)]
    leader = bq.Level(lambda x, y: [y[0][0] ** 2, (y[1][0] - 2) ** 2], (0, 2))
    front = bq.pareto(bq.Problem(leader, followers), 4)
    assert front.success.all()
    assert_allclose(np.sqrt(front.upper_value).sum(axis=1), 1, atol=1e-6)
