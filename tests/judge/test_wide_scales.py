"""A function that is astronomical somewhere in its box excuses nothing at the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bleaq_jax as bq
from bleaq_jax.follower.traced.alone import task_at
from bleaq_jax.functions.evaluation import outputs
from bleaq_jax.functions.reading import read
from bleaq_jax.judge.traced.sight import is_blind
from bleaq_jax.judge.traced.verdict import is_coarse

HALF, EDGE = np.array([0.5]), np.log(5)
LEADER = bq.Level(lambda x, y: (x[0] - 0.5) ** 2 - y[0], (0, 1))


def capped(top, unit=1.0):
    """The follower would like 3, and gets `EDGE`."""
    row = lambda x, y: unit * (jnp.exp(y[0]) - 5)  # noqa: E731
    return bq.Problem(LEADER, bq.Level(lambda x, y: (y[0] - 3) ** 2, (0, top), row))


def watched(top, unit=1.0):
    """The same limit at the upper level."""
    upper = bq.Level(
        lambda x, y: (x[0] - 3) ** 2, (0, top), lambda x, y: unit * (jnp.exp(y[0]) - 5)
    )
    return bq.Problem(upper, bq.Level(lambda x, y: (y[0] - x[0]) ** 2, (0, top)))


def bowl(top, unit=1.0):
    """Its bottom is at `EDGE`, where it is 0."""
    cost = lambda x, y: unit * (jnp.exp(y[0]) - 5 * (y[0] - EDGE + 1))  # noqa: E731
    return bq.Problem(LEADER, bq.Level(cost, (0, top)))


@jax.jit
def blind_at(model, xu, xl):
    task, meter = task_at(model, xu, jnp.uint32(0))
    values = outputs(task.lower, xu, xl)[None]
    point, coarse = (0 * xu[None], task.lower.box.encode(xl)[None]), is_coarse(task, values[:, 0])
    return is_blind(task.lower, point, values, jnp.ones(1, bool), coarse, jnp.uint32(1), meter)[0][
        0
    ]


@pytest.mark.parametrize("x64", [True, False])
def test_a_search_knows_when_its_tolerances_are_blind(x64):
    with jax.enable_x64(x64):
        beyond = EDGE * (1 + 2 * jnp.finfo(jnp.result_type(float)).eps.item())

        def blind(problem, y):
            return blind_at(read(problem), HALF, np.array([y]))

        assert blind(capped(80, 1.5), 3.0)
        assert not blind(capped(80, 1.5), 1.0)
        assert not blind(capped(4, 1e12), beyond)
        assert blind(bowl(80, 1.5), 3.0)
        assert not blind(bowl(4, 1e12), EDGE)


def test_verify_judges_a_row_by_its_terms_at_the_pair():
    for problem in (capped(100), watched(100)):
        xu = HALF if problem.upper is LEADER else np.array([3.0])
        found = bq.verify(problem, xu, np.array([3.0]))
        assert (found.ok, found.violation) == (False, pytest.approx(np.exp(3) - 5))
    beyond = np.array([EDGE + 1e-15])
    found = bq.verify(watched(100, 1e12), beyond, beyond)
    assert found.ok
    assert found.violation > 1e-3


def test_a_leader_on_the_host_keeps_to_its_row():
    result = bq.solve(watched(100))
    assert not result.verified or result.xl[0] == pytest.approx(EDGE)
    result = bq.solve(watched(10, 1e12))
    assert result.success
    assert_allclose(result.xl, EDGE)


def test_a_response_has_its_derivative():
    lower = bq.Level(lambda x, y: jnp.exp(y[0]) - x[0] * y[0], (0, 100))
    problem = bq.Problem(bq.Level(lambda x, y: y[0], (0, 3)), lower)
    found = jax.jvp(lambda x: bq.respond(problem, x), (jnp.array([2.0]),), (jnp.ones(1),))
    assert_allclose(found, [[np.log(2)], [0.5]])


@pytest.mark.slow
@pytest.mark.parametrize("structure", [True, False])
def test_a_compiled_search_claims_only_what_it_can_see(structure):
    method = bq.BLEAQ(structure=structure)
    for kind in (capped,) if structure else (watched, bowl):
        wide, large = (
            bq.solve_many(problem, method, seeds=8, devices=jax.devices())
            for problem in (kind(100, 1.5), kind(10, 1e12))
        )
        assert_allclose(wide.xl[wide.verified], EDGE, 1e-6)
        assert large.success.all()
        assert_allclose(large.xl, EDGE, 1e-6)


@pytest.mark.parametrize("weight", [1e3, 1e12])
def test_a_penalty_that_is_not_paid_hides_no_slope_of_the_leader(weight):
    def cost(x, y):
        return (x[0] - 0.5) ** 2 + (x[0] - 2.6) * y[0] / 10 + weight * jnp.maximum(-y[0], 0)

    lower = bq.Level(lambda x, y: (y[0] - 2) ** 2, ([-5], [5]))
    result = bq.solve(bq.Problem(bq.Level(cost, ([-5], [5])), lower))
    assert result.success
    assert result.xu == pytest.approx([0.4], abs=1e-6)


@pytest.mark.parametrize(
    ("cost", "row"),
    [
        (lambda x, y: (x - 3) ** 2, lambda x, y: jnp.exp(y) - 5),
        (lambda x, y: jnp.exp(x) - 5 * y, None),
    ],
    ids=["constraint", "objective"],
)
def test_an_exponential_of_the_leader_in_a_wide_box(cost, row):
    lower = bq.Level(lambda x, y: (y - x) ** 2, (0, 100))
    result = bq.solve(bq.Problem(bq.Level(cost, (0, 100), row), lower))
    assert result.success
    assert result.xu == pytest.approx(np.log(5), abs=1e-5)
