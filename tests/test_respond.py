"""`respond` and `verify`, against closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from family import Family
from kinds import LINES
from numpy.testing import assert_allclose

import bleaq_jax as bq


def ridge(size):
    rng = np.random.default_rng(0)
    design, target = rng.normal(size=(2 * size, size)), rng.normal(size=2 * size)

    def training(xu, xl, target):
        return jnp.sum((design @ xl - target) ** 2) + jnp.exp(xu) @ xl**2

    def closed_form(xu, target):
        return jnp.linalg.solve(design.T @ design + jnp.diag(jnp.exp(xu)), design.T @ target)

    upper = bq.Level(lambda xu, xl, _: xl @ xl, (np.full(size, -3), 3))
    lower = bq.Level(training, (np.full(size, -np.inf), np.inf))
    return bq.Problem(upper, lower, target), closed_form, rng.normal(size=size)


def test_ridge_regression_in_many_variables():
    problem, closed_form, xu = ridge(80)

    def answer(xu, target):
        return bq.respond(replace(problem, params=target), xu)

    assert_allclose(answer(xu, problem.params), closed_form(xu, problem.params), atol=1e-8)
    found, exact = (
        jax.grad(lambda *point, f=f: jnp.sum(jnp.sin(f(*point))), (0, 1))(xu, problem.params)
        for f in (answer, closed_form)
    )
    assert_allclose(np.concatenate(found), np.concatenate(exact), atol=1e-7)


def ball(radius, floor=-5.0):
    return bq.Problem(BALL_LEADER, replace(BALL, bounds=([floor, -5, -5], 5)), radius)


BALL_LEADER = bq.Level(lambda xu, xl, _: xl[0], (np.full(3, -5), 5))
BALL = bq.Level(lambda xu, xl, _: jnp.sum((xl - xu) ** 2), (0, 1), lambda _, xl, r: xl @ xl - r**3)


def projected(xu, radius, floor):
    return bq.respond(ball(radius, floor), xu)


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("xu", [[0.1, 0.2, -0.3], [1.0, 2.0, -2.0]], ids=["inactive", "active"])
def test_projection_on_a_ball(jacobian, xu):
    def closed_form(xu, radius, _):
        return xu * jnp.minimum(1, radius**1.5 / jnp.linalg.norm(xu))

    point = jnp.array(xu), jnp.float64(1.2), -5.0
    assert_allclose(projected(*point), closed_form(*point), atol=1e-9)
    found, exact = (jacobian(f, (0, 1))(*point) for f in (projected, closed_form))
    assert_allclose(np.column_stack(found), np.column_stack(exact), atol=1e-8)


@pytest.mark.slow
def test_finite_differences_with_a_bound_and_a_constraint_active():
    def answer(z):
        return projected(z[:3], z[3], z[4])

    z = jnp.array([-2.0, 2.0, 1.0, 1.2, -0.25])
    assert answer(z)[0] == -0.25
    sampled = [(answer(z + step) - answer(z - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    assert_allclose(jax.jacfwd(answer)(z).T, sampled, atol=1e-6)


@pytest.mark.slow
def test_jit_and_vmap_with_one_lane_that_has_no_answer():
    answers = jax.jit(jax.vmap(projected, (None, 0, None)))(
        jnp.array([0.0, 3, 4]), jnp.array([1.0, -1.0]), -5.0
    )
    assert_allclose(answers, [[0, 0.6, 0.8], [np.nan] * 3], atol=1e-9)


NAMES = [
    "smooth",
    "kink",
    "indifferent follower",
    "narrow basin",
    "follower is unbounded",
    "leader constrains the follower's variable",
]
few = Family({name: LINES[name] for name in NAMES})


@pytest.mark.parametrize(
    ("name", "xl", "slope"),
    [
        ("smooth", 0.5, 1),
        ("narrow basin", 3, 0),
        ("kink", 0.5, np.nan),
        ("indifferent follower", 3, np.nan),
        ("follower is unbounded", np.nan, np.nan),
    ],
)
def test_what_is_unknown_is_nan(name, xl, slope):
    found = jax.value_and_grad(lambda x: bq.respond(few.problem(name), x)[0])(0.5)
    assert_allclose(found, [xl, slope], atol=1e-6)


def test_verify_accepts_the_answer_and_catches_a_planted_one():
    problem = few.problem("narrow basin")
    assert bq.verify(problem, [0.3], [3]).ok
    planted = bq.verify(problem, [0.3], [-2])
    assert not planted.ok
    assert_allclose([planted.follower_gap, planted.violation, *planted.xl], [1, 0, 3], atol=1e-8)


@pytest.mark.parametrize("factor", [1e-7, 1, 1e7])
def test_verify_sees_a_small_gap_in_any_units(factor):
    problem = few.problem("smooth", scale={"f": factor})
    assert bq.verify(problem, [1], [1]).ok
    assert not bq.verify(problem, [1], [1.001]).ok
    assert bq.verify(problem, [1], [1.001]).follower_gap == pytest.approx(1e-6 * factor)


@pytest.mark.parametrize(
    ("name", "xu", "xl", "violation"),
    [(NAMES[-1], 2, 2, 1), ("smooth", 5.5, 5, 0.5), ("smooth", 5, np.nan, np.nan)],
)
def test_verify_measures_what_is_broken(name, xu, xl, violation):
    found = bq.verify(few.problem(name), [xu], [xl])
    assert not found.ok
    assert_allclose(found.violation, violation)


def test_verify_refuses_an_unbounded_follower():
    found = bq.verify(few.problem("follower is unbounded"), [0], [0])
    assert (found.ok, found.follower_gap) == (False, np.inf)
