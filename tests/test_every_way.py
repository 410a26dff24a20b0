"""One solve for each row of `WAYS`, and each public call. `.ci/run` repeats it on the newest JAX.

Each follower copies `xu`, so that the optimum is 1/2, at 1/2; or else 1, with whole numbers.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import bleaq_jax as bq
from bleaq_jax.follower import choice
from bleaq_jax.functions.reading import read

pytestmark = [pytest.mark.slow, pytest.mark.every_way]
RNG = np.random.default_rng(0)


def wish(x, y):
    return (x[0] - 1) ** 2 + jax.tree.leaves(y)[0][0] ** 2


def square(x, y):
    return jnp.sum((y - x) ** 2)


def smooth(x, y):
    return lax.scan(lambda total, v: (total + jnp.cosh(v - x[0]), None), 0.0, y)[0]


def valley(x, y):
    return jnp.sum(lax.map(lambda v: jnp.log1p((v - x[0]) ** 2), y))


def stepped(x, y):
    return wish(x, y) + jnp.floor(x[0] / 4 + 0.5)


def noisy(function):
    return bq.black_box(lambda x, y: function(x, y) + 1e-3 * RNG.normal(), noisy=True)


def problem(f=square, m=1, leader=wish, whole=False, pessimistic=False, **options):
    lower = bq.Level(f, (np.full(m, -1.0), 1), **options)
    return bq.Problem(bq.Level(leader, (-1, 1), integer=whole), lower, pessimistic=pessimistic)


def player(i):
    return bq.Level(lambda x, y: (y[i][0] - (x[0] + y[1 - i][0]) / 2) ** 2, (-1, 1))


PROBLEMS = {
    "game": bq.Problem(bq.Level(wish, (-1, 1)), [player(0), player(1)]),
    "independent": bq.Problem(
        bq.Level(wish, (-1, 1)),
        [bq.Level(lambda x, y, i=i: square(x, y[i]), (-1, 1)) for i in range(2)],
    ),
    "noisy follower": problem(noisy(lambda x, y: (y[0] - x[0]) ** 2)),
    "noisy leader": problem(leader=noisy(lambda x, y: (x[0] - 1) ** 2 + y[0] ** 2)),
    "own solver": problem(solver=lambda x, y: x),
    "pessimist": problem(pessimistic=True),
    "enumeration": problem(whole=True, integer=True),
    "branch and bound": problem(m=10, whole=True, integer=True),
    "whole search": problem(smooth, m=13, whole=True, integer=True),
    "jumps over a QP": problem(leader=stepped),
    "jumps over an LP": problem(lambda x, y: jnp.abs(y - x).sum(), leader=stepped),
    "separable": problem(m=33),
    "LP": problem(lambda x, y: jnp.abs(y - x).sum()),
    "QP": problem(),
    "proved": problem(smooth),
    "many starts": problem(valley, m=8, leader=stepped),
    "Newton": problem(valley, m=2, eq=lambda x, y: y[0] - y[1]),
    "search on the host": problem(valley, whole=True),
    "interior": problem(lambda x, y: jnp.cosh(y - x).sum(), m=1001),
    "search": problem(valley),
}


def test_every_way_has_a_problem():
    ways = {choice.way_for(choice.reading_of(read(one), True)) for one in PROBLEMS.values()}
    assert [way.name for way in choice.WAYS if way not in ways] == []


@pytest.mark.parametrize("name", PROBLEMS)
def test_solve(name):
    result, whole = bq.solve(PROBLEMS[name]), PROBLEMS[name].upper.integer
    assert result.success
    accuracy = 2e-2 if "noisy" in name else 1e-4
    assert result.upper_value == pytest.approx(1 if np.any(whole) else 0.5, abs=accuracy)


def test_respond_verify_and_pareto():
    given = PROBLEMS["proved"]
    assert bq.respond(given, np.array([0.3])) == pytest.approx(0.3)
    assert [bool(bq.verify(given, [0.3], [y]).ok) for y in (0.3, 0.4)] == [True, False]
    front = bq.pareto(problem(leader=lambda x, y: jnp.stack([(x[0] - 1) ** 2, y[0] ** 2])), 5)
    assert np.sqrt(front.upper_value).sum(axis=1) == pytest.approx(np.ones(5), abs=1e-5)


def test_under_jit_and_grad():
    def value(target):
        """It is half the square of the target."""
        return bq.solve(problem(leader=lambda x, y: (x[0] - target) ** 2 + y[0] ** 2)).upper_value

    assert jax.jit(jax.value_and_grad(value))(0.8) == pytest.approx((0.32, 0.8))
