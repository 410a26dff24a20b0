"""Smooth convex followers on the host, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import bleaq_jax as bq
from bleaq_jax.functions.convexity import proof_of
from bleaq_jax.functions.reading import read
from bleaq_jax.numerics.host import anderson, null_space


def ball(unit=1.0, bound=5.0):
    """The follower goes as far along `xu` as a ball allows, so its answer is xu / |xu|."""
    upper = bq.Level(
        lambda x, y: jnp.sum((y - np.array([0.6, 0.8])) ** 2) + (x[0] - 1.5) ** 2,
        (np.full(2, 0.5), 3),
    )
    lower = bq.Level(
        lambda x, y: -unit * x @ y, (np.full(2, -bound), bound), lambda x, y: (y @ y - 1) / unit
    )
    return bq.Problem(upper, lower)


@pytest.mark.parametrize(("unit", "bound"), [(1.0, 5.0), (1e-6, 5.0), (1e5, np.inf)])
def test_a_curved_limit_is_certified_in_any_units(unit, bound):
    result = bq.solve(ball(unit, bound))
    assert (result.success, result.certified) == (True, True)
    assert result.structure == bq.Structure.CONVEX
    assert_allclose([*result.xu, *result.xl], [1.5, 2, 0.6, 0.8], atol=1e-5)
    assert_allclose(result.multipliers.ineq, [1.25 * unit**2], rtol=1e-4)


def test_verify_refutes_a_point_just_inside_the_ball():
    found = bq.verify(ball(), np.array([1.5, 2]), 0.9999 * np.array([0.6, 0.8]))
    assert not found.ok
    assert_allclose(found.follower_gap, 2.5e-4, rtol=1e-6)


def test_balls_that_do_not_meet_leave_the_leader_their_last_common_point():
    lower = bq.Level(
        lambda x, y: y[0],
        (np.full(2, -np.inf), np.inf),
        lambda x, y: jnp.stack([y @ y - 1, (y[0] - x[0]) ** 2 + y[1] ** 2 - 1]),
    )
    result = bq.solve(bq.Problem(bq.Level(lambda x, y: (y[0] - 0.9) ** 2, (0.5, 6)), lower))
    assert (result.success, result.certified) == (True, True)
    assert_allclose(result.xu, [1.9], atol=1e-6)


def test_an_answer_beside_the_edge_of_a_logarithm():
    lower = bq.Level(
        lambda x, y: x @ y + 0.02 * jnp.sum(y * jnp.log(y)),
        (np.zeros(3), 1),
        eq=lambda x, y: jnp.sum(y) - 1,
    )
    problem = bq.Problem(bq.Level(lambda x, y: y[0], (np.zeros(3), 3)), lower)
    xu = np.array([0.0, 0.4, 3.0])
    assert_allclose(bq.respond(problem, xu), softmax(-xu / 0.02), rtol=1e-6, atol=1e-13)


@pytest.mark.slow
def test_respond_does_not_take_a_proof_beyond_the_leaders_box():
    """At a negative weight the follower is concave, and its stationary point is the worst."""
    lower = bq.Level(
        lambda x, y: x[0] * jnp.cosh(y[0]), (np.full(1, -1.0), 2), lambda x, y: y[0] - 3
    )
    problem = bq.Problem(bq.Level(lambda x, y: y[0], (1, 2)), lower)
    assert_allclose(bq.respond(problem, np.array([-1.0])), [2])


def test_traced_weights_are_proved_once_they_have_values():
    def solved(worth):
        upper = bq.Level(lambda x, y, worth: -x[0] * y[0], (0.5, 4))
        lower = bq.Level(lambda x, y, worth: x[0] * y[0] - worth * jnp.log1p(y[0]), (0, 5))
        return bq.solve(bq.Problem(upper, lower, params=worth))

    result = jax.jit(solved)(2.0)
    assert (result.success, result.certified) == (True, True)
    assert_allclose([result.xu[0], result.xl[0]], [0.5, 3], atol=1e-7)


def test_a_large_follower_on_stale_factors_has_the_right_optimum():
    """Each answer is asinh(x / weight), turned. The leader knows the answers at 0.7."""
    rng = np.random.default_rng(0)
    turn, weights = np.linalg.qr(rng.normal(size=(200, 200)))[0], rng.uniform(1, 2, 200)
    seen = turn.T @ np.arcsinh(0.7 / weights)
    upper = bq.Level(lambda x, y: jnp.mean((y - seen) ** 2), (-1, 2))
    lower = bq.Level(
        lambda x, y: weights @ jnp.cosh(turn @ y) - x[0] * jnp.sum(turn @ y),
        (np.full(200, -np.inf), np.inf),
    )
    result = bq.solve(bq.Problem(upper, lower))
    assert (result.success, result.certified) == (True, True)
    assert_allclose([result.xu[0], *result.xl], [0.7, *seen], atol=1e-6)


def test_acceleration_solves_what_the_plain_iteration_cannot():
    matrix, side = np.diag([0.2, 1.0, 2.5]), np.ones(3)  # 1 - 2.5 lies outside the unit circle
    found = anderson.fixed_point(
        lambda x: side - matrix @ x, np.zeros(3), lambda _, move: np.abs(move).max() < 1e-12
    )
    assert_allclose(found, [5, 1, 0.4])


@pytest.mark.parametrize(("rows", "columns", "rank"), [(3, 5, 3), (4, 6, 2), (6, 3, 3), (2, 3, 0)])
def test_the_split_is_that_of_an_svd(rows, columns, rank):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    inverse, basis = null_space.split(matrix)
    assert_allclose(inverse, np.linalg.pinv(matrix, 1e-10), atol=1e-10)
    assert_allclose(basis @ basis.T, np.eye(columns) - inverse @ matrix, atol=1e-10)


def test_a_proof_is_not_kept_when_the_data_change_in_place():
    weights = np.ones(2)
    lower = bq.Level(lambda x, y: weights @ jnp.cosh(y - x), (np.full(2, -1.0), 2))
    problem = bq.Problem(bq.Level(lambda x, y: y[0], (0, 1)), lower)
    assert proof_of(read(problem)).convex
    weights[1] = -1
    assert not proof_of(read(problem)).convex


@pytest.mark.parametrize("top", [30, 100, 1e4])
def test_an_exponential_in_a_wide_box_is_scaled_where_it_is_tame(top):
    upper = bq.Level(lambda x, y: (x[0] - 0.5) ** 2 - y[0], (0, 1))
    lower = bq.Level(lambda x, y: (y[0] - 3) ** 2, (0, top), lambda x, y: jnp.exp(y[0]) - 5)
    result = bq.solve(bq.Problem(upper, lower))
    assert (result.success, result.certified) == (True, True)
    assert "Newton" in result.lower_solve
    assert_allclose(result.xl, np.log(5), rtol=1e-12)


def test_a_pessimist_gets_the_worst_point_of_a_disc_of_ties():
    upper = bq.Level(lambda x, y: (x[0] - 0.5) ** 2 + y[0], (0, 1))
    lower = bq.Level(lambda x, y: y[2], (np.full(3, -2.0), 2), lambda x, y: y[:2] @ y[:2] - 1)
    result = bq.solve(bq.Problem(upper, lower, pessimistic=True))
    assert (result.success, result.certified) == (True, True)
    assert_allclose(result.upper_value, 1, atol=1e-9)


def test_a_feasible_set_that_shrinks_to_a_point_costs_no_certificate():
    """At x = 0 the ball is a point, where no multiplier exists."""
    leader = bq.Level(lambda x, y: (y[0] + 0.3) ** 2, (0, 1))
    follower = bq.Level(lambda x, y: y[0], ([-2, -2], 2), lambda x, y: y @ y - x[0] ** 2)
    result = bq.solve(bq.Problem(leader, follower), x0=[0.0])
    assert (result.certified, "Newton" in result.lower_solve) == (True, True)
    assert result.xu == pytest.approx([0.3], abs=1e-6)
