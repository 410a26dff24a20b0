"""The interior-point method, on programs whose solutions are known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import softmax

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.traced import interior


def solver(rows, equalities, low, high):
    """Solves `rows(data, x)` for each row of `data`, from each row of the starts."""

    def one(data, x, multipliers):
        bounds = (jnp.broadcast_to(jnp.asarray(side, float), x.shape) for side in (low, high))
        program = interior.Program(partial(rows, data), np.array(equalities, bool), *bounds)
        return interior.minimise(program, x, multipliers)

    batched = jax.jit(jax.vmap(one))

    def solve(data, x, multipliers=0.0):
        data = np.asarray(data, float)
        shapes = (len(data), np.shape(x)[-1]), (len(data), len(equalities))
        starts = map(np.broadcast_to, (np.asarray(x, float), multipliers), shapes)
        return jax.device_get(batched(data, *starts))

    return solve


@pytest.mark.parametrize(("x64", "error"), [(True, 1e-11), (False, 2e-4)], ids=["64", "32"])
def test_planted_optima_under_dozens_of_balls(x64, error):
    """Four of 30 balls, two bounds and a plane, which is stated twice, hold each optimum."""
    rng = np.random.default_rng(0)
    best = np.append([0, 1], rng.uniform(0.2, 0.8, 10))
    centres, plane = rng.normal(size=(30, 12)), rng.normal(size=12)
    radii = np.sum((best - centres) ** 2, axis=1) + 0.3 * (np.arange(30) >= 4)
    forces = rng.uniform(0.5, 2, (6, 30)) * (np.arange(30) < 4)
    targets = best + forces @ (best - centres) / 5 + plane + np.append([-1, 1], np.zeros(10))

    def rows(target, x):
        balls = (jnp.sum((x - centres) ** 2, axis=1) - radii) / 10
        level = plane @ (x - best)
        return jnp.hstack([jnp.sum((x - target) ** 2) / 2, balls, level, 2 * level])

    with jax.enable_x64(x64):
        low = np.where(np.arange(12) < 6, 0, -np.inf)
        solve = solver(rows, [False] * 30 + [True] * 2, low, 1)
        cold = solve(targets, rng.uniform(size=(6, 12)))
        warm = solve(targets + 1e-3, cold.x, cold.multipliers)
    assert_allclose(cold.x, np.tile(best, (6, 1)), atol=error)
    assert (cold.x[:, :2] == [0, 1]).all()
    assert_allclose(cold.multipliers[:, :4], forces[:, :4], atol=100 * error)
    assert (cold.multipliers[:, 4:30] == 0).all()
    assert_allclose(cold.multipliers[:, 30:] @ [1, 2], 1, atol=100 * error)
    assert warm.error.max() < error
    assert warm.steps.max() <= 6 < cold.steps.min()


def test_an_answer_on_the_edge_of_a_logarithms_domain():
    def rows(costs, x):
        return jnp.stack([costs @ x + 0.01 * x @ jnp.log(x), x.sum() - 1])

    costs = np.array([[0, 0.01, 0.02], [0.2, 0, 3], [1, 0.5, 0]])
    found = solver(rows, [True], 0, 1)(costs, [0, 1, 0])
    assert_allclose(found.x, softmax(-100 * costs, axis=1), atol=1e-12)
    assert found.x.min() > 0


def test_the_tip_of_a_cone():
    def rows(pull, x):
        return jnp.stack([x[0] ** 2 / 2 + x[0] - pull @ x[1:], jnp.linalg.norm(x[1:]) - x[0]])

    found = solver(rows, [False], [0, -9, -9], 9)([[0.3, 0.4], [0.6, 0.7], [1.2, 1.6]], [1, 2, -1])
    assert_allclose(found.x, [[0, 0, 0], [0, 0, 0], [1, 0.6, 0.8]], atol=1e-9)


def test_programs_without_a_solution_and_a_fixed_variable():
    def rows(data, x):
        return jnp.stack([data[0] * x[0] + x[1] * x[2], x[1] ** 2 - data[1]])

    solve = solver(rows, [False], [0, -np.inf, 2], [np.inf, np.inf, 2])
    found = solve([[1, 4], [1, -1], [-1, 4]], np.ones(3))
    assert_allclose(found.x[0], [0, -2, 2], atol=1e-12)
    assert found.error[1] > 1e-2
    assert found.x[2, 0] > tolerances.RUNAWAY
    assert found.steps.max() < interior.STEPS / 2


def test_many_variables_need_no_matrix():
    """Curvatures differ by 1e6, and one term couples all the variables."""
    size = interior.MATRIX_UP_TO + 200
    weights, targets = np.geomspace(1e-6, 1, size), np.random.default_rng(0).normal(size=size)

    def rows(push, x):
        return (weights @ (x - targets) ** 2 / 2 + jnp.exp(push * weights @ x))[None]

    def answer(total):
        return np.clip(targets - 0.1 * np.exp(0.1 * total), -1, 1)

    found = solver(rows, [], -1, 1)([0.1], np.zeros(size))
    total = brentq(lambda total: weights @ answer(total) - total, -50, 50, xtol=1e-14)
    assert_allclose(found.x[0], answer(total), atol=1e-6)
    assert found.curvature.shape == (1, size)
    assert 0 < found.products[0] < size
