"""A convex follower on the device: its answers, its bound, and the programs that hold it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import bleaq_jax as bq
from bleaq_jax import internals
from bleaq_jax.follower.traced import alone, check
from bleaq_jax.functions.model import Convexity
from bleaq_jax.functions.reading import read
from bleaq_jax.judge.traced.bound import floor_of
from bleaq_jax.numerics.traced.interior import Program
from bleaq_jax.runtime import running


def market(worth=2.0):
    """Buyers take `worth / x - 1`, up to 3, so the best price is the root of `worth / 2`."""
    upper = bq.Level(lambda x, y: (x[0] - 0.5) * y[0], (0.1, 4), maximize=True)
    lower = bq.Level(
        lambda x, y: x[0] * y[0] - worth * jnp.log1p(y[0]),
        (0, np.inf),
        lambda x, y: y[0] ** 2 - 9,
    )
    return bq.Problem(upper, lower)


def tracking(curvature):
    upper = bq.Level(lambda x, y: (x[0] - 0.5) ** 2 + y[0], (0, 1))
    return bq.Problem(upper, bq.Level(lambda x, y: curvature * (y[0] - x[0]) ** 2, (-1, 3)))


def lowered(function, platform, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def floors(rows, low, high, points, multipliers=((),)):
    def floor(x, multipliers):
        bounds = (jnp.full(x.shape, side, float) for side in (low, high))
        return floor_of(Program(rows, np.zeros(multipliers.size, bool), *bounds), x, multipliers)

    multipliers = np.broadcast_to(multipliers, (len(points), np.shape(multipliers)[1]))
    return np.asarray(jax.jit(jax.vmap(floor))(np.array(points, float), multipliers))


def test_any_tangent_is_a_bound_and_the_right_one_is_tight():
    def rows(x):
        return jnp.stack([jnp.exp(x).sum(), 1 - x.sum()])

    rng, best = np.random.default_rng(0), 2 * np.exp(0.5)
    points = np.vstack([[0.5, 0.5], rng.uniform(-3, 3, (200, 2))])
    found = floors(rows, -2, 2, points, np.append(best / 2, rng.normal(1, 2, 200))[:, None])
    assert found[0] == pytest.approx(best, abs=1e-13)
    assert (found[1:] < best).all()


def test_a_slope_towards_infinity_bounds_nothing_unless_it_is_rounding():
    def rows(x):
        return ((x[0] - 0.1) ** 2 + jnp.exp(-x[1]) * 1e-20 * (x[2] > 0))[None]

    points = [[0.1 + 1e-16, 0, 0], [0.1 + 1e-7, 0, 0], [0.1, 0, 1], [np.nan, 0, 0]]
    assert_allclose(floors(rows, -np.inf, np.inf, points), [0, *[-np.inf] * 3], atol=1e-15)


@pytest.mark.slow
def test_ties_go_to_the_leader_and_a_failed_convexity_to_the_search():
    """The middle of the tie, where the interior-point method ends, is the leader's worst point."""
    upper = bq.Level(lambda x, y: -((y[1] - 0.5) ** 2) - 0.1 * y[1] * y[0], ([-1, -1], 1))
    lower = bq.Level(
        lambda x, y: x[0] * (y[0] - 0.4) ** 2, ([0, 0], 1), lambda x, y: -x[1] - y.sum() / 4
    )
    model = read(bq.Problem(upper, lower))._replace(convex=Convexity(True, False))

    @jax.jit
    def answer(xu):
        task, responses = alone.search_at(model, xu, None, jnp.uint32(0))
        verdict = check.conclude(task, responses.cost.min(), responses)
        return verdict.best.solved.xl, verdict.upheld & verdict.feasible, verdict.certified

    for xu, xl, certified in ([1, 1], [0.4, 1], True), ([-1, 1], [1, 1], False):
        found = answer(np.array(xu, float))
        assert_allclose(found[0], xl, atol=1e-9)
        assert found[1:] == (True, certified)
    assert answer(np.array([1.0, -1]))[1:] == (False, False)  # it is infeasible


def test_a_cpu_keeps_its_callback_and_never_traces_the_search(monkeypatch):
    monkeypatch.setattr(bq.BLEAQ, "init", lambda *_, **__: pytest.fail("it was traced"))
    assert "callback" in lowered(lambda c: bq.solve(tracking(c)).xu, "cpu", 1.0)


@pytest.mark.slow
def test_respond_for_an_accelerator_holds_no_callback():
    def answer(x):
        return bq.respond(tracking(1.0), x)

    assert "callback" in lowered(answer, "cpu", np.ones(1))
    assert "callback" not in lowered(answer, "cuda", np.ones(1))


@pytest.mark.slow
def test_respond_in_float32_is_exact_beside_the_edge_of_a_logarithm():
    lower = bq.Level(
        lambda x, y: x @ y + 0.1 * y @ jnp.log(y), ([0] * 3, 1), eq=lambda x, y: y.sum() - 1
    )
    problem, costs = bq.Problem(bq.Level(lambda x, y: y[0], ([0] * 3, 9)), lower), [0, 0.1, 9]
    with jax.enable_x64(False):
        assert_allclose(bq.respond(problem, costs), softmax(-10 * np.array(costs)), atol=1e-5)


def test_a_large_follower_needs_no_matrix_and_no_search():
    rows = np.random.default_rng(0).normal(size=(3, 1001))
    lower = bq.Level(lambda x, y: jnp.exp(rows @ y).sum() + x[0] * y @ y, (np.full(1001, -1), 1))

    def account(least):
        model = read(bq.Problem(bq.Level(lambda x, y: y[0], (least, 1)), lower))
        return running.device_account(bq.BLEAQ(), running.for_device(bq.BLEAQ(), model))

    assert account(0.1) == "on the device, by an interior-point method"
    assert "global search" in account(-0.1)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [market, tracking], ids=["convex", "QP"])
def test_solve_for_an_accelerator_holds_no_callback(problem):
    """The traced number hides the convexity of each from the proof."""
    assert "callback" not in lowered(lambda c: bq.solve(problem(c)), "cuda", 1.0)


@pytest.mark.slow
def test_the_way_of_an_accelerator_certifies_the_lanes_that_are_convex(monkeypatch):
    monkeypatch.setattr(internals, "is_cpu", lambda _: False)
    results = jax.jit(jax.vmap(lambda c: bq.solve(tracking(c))))(jnp.array([1.0, -1.0]))
    assert results.success.all()
    assert results.certified.tolist() == [True, False]
    assert results.structure.tolist() == [bq.Structure.QUADRATIC, bq.Structure.GENERAL]
    assert_allclose([results.xu[:, 0], results.xl[:, 0]], [[0, 1], [0, -1]], atol=1e-6)
    assert results.lower_solve[0].startswith("on the device, by an interior-point method, and")


@pytest.mark.slow
def test_a_budget_holds_and_float32_is_certified():
    with jax.enable_x64(False):
        runs = partial(bq.solve_many, market(), seeds=2, devices=jax.devices())
        full = runs(budget=bq.Budget(evaluations=400_000))
        most = int(sum(full.evaluations[:4]).min()) * 3 // 4
        cut = runs(budget=bq.Budget(evaluations=most))
    assert (full.success & full.certified).all()
    assert (full.structure == bq.Structure.CONVEX).all()
    assert_allclose(full.upper_value, 0.5, atol=1e-5)
    assert (sum(cut.evaluations[:4]) <= most).all()
    assert (cut.certified & (cut.status == bq.Status.BUDGET_SPENT)).all()
