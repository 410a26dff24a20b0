"""A result says when its F rests on a tie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tiers import slow_among

import bleaq_jax as bq
from bleaq_jax import Level

OPERATOR = Level(lambda toll, flow: toll[0] * flow[0], (0, 10), maximize=True)


def drivers(**options):
    """At a toll of 3 both roads cost 5."""
    return Level(
        lambda toll, flow: (2 + toll[0]) * flow[0] + 5 * flow[1],
        ([0, 0], 1),
        eq=lambda toll, flow: flow.sum() - 1,
        **options,
    )


def indifferent(high=4, size=2, **options):
    """y[0] = x, and the others may be anything."""
    return Level(lambda x, y: y[0], (np.zeros(size), high), lambda x, y: x[0] - y[0], **options)


def counting(objective):
    return Level(objective, (0, 2), integer=True)


def double_well(x, y):
    return (y[0] ** 2 - 1) ** 2


# Each with F and its worst tie.
CASES = {
    "an LP": (bq.Problem(OPERATOR, drivers()), 3, 0),
    "whole numbers": (
        bq.Problem(counting(lambda x, y: x[0] + y[1]), indifferent(integer=True)),
        0,
        4,
    ),
    "a tree": (
        bq.Problem(counting(lambda x, y: x[0] + y.sum()), indifferent(size=9, integer=True)),
        0,
        32,
    ),
    "mixed": (
        bq.Problem(
            counting(lambda x, y: x[0] + y.sum()), indifferent(size=3, integer=[False, True, False])
        ),
        0,
        8,
    ),
    "a leader that is level at its best": (
        bq.Problem(counting(lambda x, y: x[0] + (y[1] - 1) ** 2), indifferent()),
        0,
        9,
    ),
    "ties without an end": (
        bq.Problem(counting(lambda x, y: x[0] + y[1]), indifferent(np.inf)),
        0,
        np.inf,
    ),
    "whole ties without an end": (
        bq.Problem(counting(lambda x, y: x[0] + y[1]), indifferent(np.inf, integer=True)),
        0,
        np.inf,
    ),
    "a large constant in F": (
        bq.Problem(counting(lambda x, y: x[0] + y[1] + 1e9), indifferent()),
        1e9,
        1e9 + 4,
    ),
    "a box far from the origin": (
        bq.Problem(
            counting(lambda x, y: x[0] + y[1] - 1e7),
            Level(lambda x, y: y[0], ([0, 1e7], [1, 1e7 + 1])),
        ),
        0,
        1,
    ),
    "a price between two offers": (
        bq.Problem(
            Level(lambda q, g, m: -m.eq[0] * g[0], (0, 5), maximize=True, multipliers=True),
            Level(
                lambda q, g: jnp.array([0, 2, 7]) @ g,
                (0, [9, 3, 9]),
                lambda q, g: g[0] - q[0],
                lambda q, g: g.sum() - 7,
            ),
        ),
        28,
        8,
    ),
    "a pessimist": (
        bq.Problem(counting(lambda x, y: x[0] + y[1]), indifferent(), pessimistic=True),
        4,
        4,
    ),
    "ties that the leader does not feel": (
        bq.Problem(counting(lambda x, y: x[0] + y[0] + 1), indifferent()),
        1,
        1,
    ),
    "one answer": (bq.suites.tp(1).problem, 225, 225),
    "your own solver": (
        bq.Problem(
            counting(lambda x, y: x[0] + y[1]), indifferent(solver=lambda x, y: x * jnp.eye(2)[0])
        ),
        0,
        4,
    ),
    "two basins on the device": (
        bq.Problem(Level(lambda x, y: x[0] + y[0], (0, 1)), Level(double_well, (-2, 2))),
        -1,
        1,
    ),
    "one basin on the device": (bq.suites.smd(1, 2, 2).problem, 0, 0),
    "two basins under whole numbers": (
        bq.Problem(counting(lambda x, y: x[0] + y[0]), Level(double_well, (-2, 2))),
        -1,
        1,
    ),
}


@pytest.mark.parametrize("name", slow_among(CASES, *list(CASES)[-3:]))
def test_the_worst_tie_is_found_and_printed_where_it_differs(name):
    problem, value, worst = CASES[name]
    result = bq.solve(problem)
    assert (result.upper_value, result.worst_tie) == pytest.approx((value, worst), abs=1e-6)
    assert (result.worst_tie == result.upper_value) == (value == worst)
    assert ("pessimistic" in str(result)) == (value != worst)


def test_it_outlasts_a_file_and_jit(tmp_path):
    problem = CASES["an LP"][0]
    bq.solve(problem).save(tmp_path / "tolls.npz")
    assert bq.Result.load(tmp_path / "tolls.npz").worst_tie == 0
    assert jax.jit(lambda: bq.solve(problem).worst_tie)() == 0


def test_nobody_looks_without_a_checked_pair():
    result = bq.solve(bq.Problem(OPERATOR, drivers(ineq=lambda toll, flow: 2 - flow.sum())))
    assert np.isnan(result.worst_tie)
    assert "pessimistic" not in str(result)
