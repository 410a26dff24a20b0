"""The parts of the method, each alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from bleaq_jax.numerics import psi, variation
from bleaq_jax.numerics.box import box_of
from bleaq_jax.numerics.host import rescaling, sqp
from bleaq_jax.numerics.traced import descent as local
from bleaq_jax.numerics.traced import qp, randomness, ranking
from bleaq_jax.numerics.traced.dense import Dense
from bleaq_jax.numerics.traced.descent_types import Point, Setting

minimise, fit = jax.jit(qp.minimise), jax.jit(psi.fit, static_argnums=0)


@pytest.mark.parametrize("seed", range(20))
def test_the_projected_gradient_minimum_matches_scipys(seed):
    rng = np.random.default_rng(seed)
    root, gradient, rows = rng.normal(size=(5, 5)), 3 * rng.normal(size=5), rng.normal(size=(6, 5))
    rows[5] = 2 * rows[4]  # a redundant constraint
    hessian, equal = root @ root.T + 0.1 * np.eye(5), np.arange(6) == 0
    offset = -rows @ rng.uniform(-1, 1, 5) - ~equal * rng.uniform(0, 1, 6)
    program = qp.Program(
        gradient, np.linalg.inv(hessian), offset, rows, equal, -np.ones(5), np.ones(5)
    )
    reference = optimize.minimize(
        lambda d: gradient @ d + d @ hessian @ d / 2,
        np.zeros(5),
        jac=lambda d: gradient + hessian @ d,
        bounds=[(-1, 1)] * 5,
        constraints=[
            optimize.LinearConstraint(rows[:1], -offset[:1], -offset[:1]),
            optimize.LinearConstraint(rows[1:], ub=-offset[1:]),
        ],
        options={"ftol": 1e-14},
    )
    assert_allclose(minimise(program).step, reference.x, atol=1e-6)


@pytest.mark.parametrize("points", [30, psi.ELIMINATE_UP_TO + 1])
def test_psi_recovers_a_quadratic_and_knows_when_it_cannot(points):
    def response(x):
        return np.stack([x[:, 0] * x[:, 1] - 2 * x[:, 2] ** 2 + x[:, 0], np.abs(x[:, 1])], axis=1)

    xu, fresh = np.random.default_rng(0).uniform(-1, 1, (2, points, 3))
    xl, valid = response(xu), np.arange(points) > 0
    xl[0] = np.nan
    model = fit("quadratic", xu, xl, valid, np.zeros(3), np.zeros(2))
    assert_allclose(model(fresh)[:, 0], response(fresh)[:, 0], atol=1e-5)
    assert model.error[0] < 1e-5 < 0.05 < model.error[1]


def test_a_wary_descent_goes_on_when_a_leap_lands_beside_a_flat_minimum():
    box = box_of((np.zeros(1), np.ones(1)))
    setting = Setting(box, np.zeros(0, bool), 1e-12, 1e-7, 1e-15, True)

    @jax.jit
    def step(descent, wary):
        x = local.trial(setting, descent)
        point = Point(x, 500 * (x - 0.5) ** 6, 3000 * (x[None] - 0.5) ** 5)
        descent, _, changed = local.observe(setting, descent, point, 3e-11, wary)
        descent = local.replan(setting, descent, changed)
        return descent, local.stalled(setting, descent)

    def error(wary):
        start = jnp.array([0.5 + local.FIRST_STEP + 3e-4])
        descent, ended = local.begin(Dense, start, jnp.eye(1), jnp.array(True), 0), False
        while not ended:
            descent, ended = step(descent, wary)
        return abs(descent.point.x[0] - 0.5)

    assert error(wary=False) == pytest.approx(3e-4)
    assert error(wary=True) < 1e-9


def test_constraint_domination():
    value = jnp.array([jnp.nan, -9.0, -99.0, 5.0, 1.0, -jnp.inf])
    violation = jnp.array([0.0, 0.1, 0.2, 0.0, 0.0, 0.0])
    assert ranking.best_first(ranking.fitness(value, violation), 6).tolist() == [4, 3, 1, 2, 0, 5]


def draws(label, *shape):
    return np.asarray(randomness.uniform(randomness.fork(jnp.uint32(0), label), shape))


def test_a_tournament_picks_the_better_of_two():
    winners = variation.tournament(jnp.array([3.0, 1.0, 2.0]), draws("tournament", 2, 90_000))
    assert_allclose(np.bincount(winners) / 90_000, [1 / 9, 5 / 9, 3 / 9], atol=0.01)


def test_crossover_is_centred_on_the_index_parent_in_the_parents_plane():
    index, first, second = np.array([[0.5, 0.5, 0.3], [0.1, 0.4, 0.3], [0.6, 0.9, 0.3]])
    children = variation.crossover(index, first, second, draws("crossover", 4, 50_000))
    assert_allclose(children.mean(axis=0), index, atol=0.01)
    assert_allclose(children.std(axis=0), [0.5, 0.5, 0], atol=0.01)


def test_mutation_has_its_rate_and_its_polynomial_distribution():
    steps = np.asarray(variation.mutation(draws("mutation", 100_000), 0.25))
    assert np.mean(steps != 0) == pytest.approx(0.25, abs=0.01)
    assert np.mean(steps > 0) == pytest.approx(0.125, abs=0.01)
    assert stats.kstest(np.abs(steps[steps != 0]), stats.beta(1, 21).cdf).pvalue > 1e-3


def test_random_numbers_are_uniform_within_and_across_streams():
    streams = jax.vmap(randomness.fork, (None, 0))(jnp.uint32(0), jnp.arange(400))
    table = np.asarray(jax.vmap(lambda stream: randomness.uniform(stream, (400,)))(streams))
    assert 0 < table.min() < table.max() < 1
    assert stats.kstest(table.ravel(), "uniform").pvalue > 1e-3
    assert stats.kstest(variation.as_normal(table[::2], table[1::2]).ravel(), "norm").pvalue > 1e-3
    for series in (table.ravel(), table.T.ravel()):  # along a stream, and over neighbouring streams
        cells, _ = np.histogramdd(series[: 3 * 50_000].reshape(-1, 3), 8, [(0, 1)] * 3)
        assert stats.chisquare(cells.ravel()).pvalue > 1e-3


def test_decoding_never_leaves_the_bounds():
    low, high = np.array([0.1, 2, -np.inf]), np.array([0.3, 2, -20])
    box = box_of((low, high))
    points = box.decode(jnp.array([-jnp.inf, -1, 0, 1, 1 + 1e-15, jnp.inf, jnp.nan])[:, None])
    assert np.all((points >= low) & (points <= high) & np.isfinite(points))
    assert_allclose(box.decode(box.encode(jnp.array([0.2, 2, -500]))), [0.2, 2, -500])


def test_steps_in_blocks_reach_the_same_minimum():
    rng = np.random.default_rng(0)
    rows, box = rng.normal(size=(5, 4)), np.ones(4)
    program = qp.Program(9 * box, np.eye(4), -np.ones(5), rows, np.zeros(5, bool), -box, box)
    in_blocks = jax.jit(qp.minimise, static_argnums=2)(program, True, 4)
    for blocked, plain in zip(in_blocks, minimise(program), strict=True):
        np.testing.assert_allclose(blocked, plain, atol=1e-13)


def test_rescaling_saves_most_steps_where_curvatures_differ():
    weights, box = np.geomspace(1, 1e5, 100), np.ones(100)

    def values(rescales):
        seen = []

        def bowl(x):
            seen.append(weights @ x**2)
            return seen[-1], 2 * weights * x

        rescaling.minimise(bowl, box, -2 * box, 2 * box, rescales)
        return seen

    rescaled = values(True)
    assert min(rescaled) < 1e-10
    assert 4 * len(rescaled) < len(values(False))


def test_sqp_ends_at_a_point_whose_only_step_mends_rounding_at_a_loss():
    steps = []

    def linearise(z):
        return sqp.Linear(z, z[0], np.ones(1), z - 1e-10, np.ones((1, 1)))

    def hessian(*_):
        steps.append(1)
        return np.zeros((1, 1))

    program = sqp.Program(linearise, hessian, np.ones(1, bool), False, lambda: None)
    reached = sqp.minimise(program, linearise(np.zeros(1)), np.array([-1.0, 0]), np.array([1.0, 0]))
    assert (reached.outcome, len(steps)) == (sqp.Outcome.OPTIMAL, 1)
