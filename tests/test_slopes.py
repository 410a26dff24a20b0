"""Derivatives through the follower and a whole solve, against closed forms and differences."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import bleaq_jax as bq

M = 4
LEADER = bq.Level(lambda xu, xl, p: xl.sum(), (np.full(2, -3), 3))
FOLLOWERS = {
    "LP": bq.Level(
        lambda xu, xl, p: p["c"] @ xl,
        (np.full(M, -2), 2),
        lambda xu, xl, p: (p["A"] + 0.1 * jnp.sin(xu[0])) @ xl - jnp.exp(p["B"][:3] @ xu / 3),
    ),
    "QP with a redundant equality": bq.Level(
        lambda xu, xl, p: jnp.sum((xl - jnp.sin(p["B"] @ xu)) ** 2) + p["c"] @ xl,
        (np.full(M, -1), 1),
        lambda xu, xl, p: p["A"] @ xl - 0.1,
        lambda xu, xl, p: jnp.array([1, 3]) * (xl.sum() - xu[0] ** 2 / 9),
    ),
    "kinked": bq.Level(
        lambda xu, xl, p: (
            jnp.sum((xl - p["B"] @ xu) ** 2 + jnp.exp(xu[0]) * jnp.abs(xl))
            + jax.nn.relu(p["A"] @ xl - 0.2).sum()
            + jnp.max(xl + p["c"])
        ),
        (np.full(M, -np.inf), np.inf),
    ),
    "curved": bq.Level(
        lambda xu, xl, p: jnp.sum(jnp.cosh(xl - p["B"] @ xu)) + jax.nn.softplus(p["A"] @ xl).sum(),
        (np.full(M, -1), 1),
    ),
}


def differences(function, z, step=1e-5):
    return np.stack(
        [(function(z + d) - function(z - d)) / (2 * step) for d in step * np.eye(z.size)], -1
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FOLLOWERS)
def test_first_and_second_derivatives_under_jit_and_vmap(name):
    def answer(z, data):
        params = data | {"c": data["c"] * z[2]}
        return bq.respond(bq.Problem(LEADER, FOLLOWERS[name], params), z[:2], start=jnp.zeros(M))

    def all_three(z, data):
        second = jax.hessian(lambda z: jnp.sum(jnp.sin(answer(z, data))))(z)
        return answer(z, data), jax.jacfwd(answer)(z, data), jax.jacrev(answer)(z, data), second

    rng = np.random.default_rng(0)
    data = {
        key: rng.normal(size=(5, *shape))
        for key, shape in {"A": (3, M), "B": (M, 2), "c": (M,)}.items()
    }
    points, batched = rng.uniform(0.2, 1.5, (5, 3)), jax.jit(jax.vmap(all_three))
    xl, forward, reverse, second = batched(points, data)

    def moved(shift):
        xl, slopes, *_ = batched(points + shift, data)
        return np.hstack([xl, np.einsum("km,kmz->kz", np.cos(xl), slopes)])

    sampled = differences(moved, np.zeros(3))
    assert np.isfinite(xl).all()
    assert_allclose(forward, sampled[:, :M], atol=1e-5)
    assert_allclose(reverse, forward, atol=1e-9)
    assert_allclose(second, sampled[:, M:], atol=1e-4)


@pytest.mark.parametrize("start", [None, np.zeros(3)])
def test_a_lasso(start):
    t = np.array([3, -0.2, -2])
    lower = bq.Level(
        lambda xu, xl: jnp.sum((xl - t) ** 2) / 2 + xu[0] * jnp.abs(xl).sum(), (np.full(3, -9), 9)
    )
    problem = bq.Problem(bq.Level(lambda xu, xl: xl[0], (0, 5)), lower)
    found = jax.jvp(lambda xu: bq.respond(problem, xu, start=start), (1.0,), (1.0,))
    assert_allclose(found, [[2, 0, -1], [-1, 0, 1]], atol=1e-10)


@pytest.mark.parametrize(
    "ineq", [None, lambda xu, xl: xl[0] ** 2 - 16], ids=["free", "constrained"]
)
def test_a_descent_stays_in_the_basin_of_its_start_which_has_no_derivative(ineq):
    lower = bq.Level(lambda xu, xl: (xl[0] ** 2 - xu[0] ** 2) ** 2 + (xl[0] < 0), (-5, 5), ineq)
    problem = bq.Problem(bq.Level(lambda xu, xl: xl[0], (0, 5)), lower)
    slopes = jax.value_and_grad(lambda xu, start: bq.respond(problem, xu, start=start)[0], (0, 1))
    for start in (-4.0, -0.3, 0.3):
        assert_allclose(
            jax.tree.leaves(slopes(2.0, start)), np.sign(start) * np.array([2, 1, 0]), atol=1e-7
        )


def network(flat):
    target = {"w": np.linspace(-1, 1, 12_000).reshape(100, 120), "b": np.ones(100)}

    def training(xu, xl):
        misfit = jax.tree.map(
            lambda w, t: jnp.cosh(w - t).sum() + xu[0] * (w * w).sum(), xl, target
        )
        return misfit["w"] + (0 if flat else misfit["b"])

    start = jax.tree.map(np.zeros_like, target)
    bounds = jax.tree.map(lambda w: w - np.inf, start), np.inf
    return (
        bq.Problem(bq.Level(lambda xu, xl: xl["b"][0], (0, 9)), bq.Level(training, bounds)),
        start,
        target,
    )


def test_twelve_thousand_variables_in_a_pytree():
    problem, start, target = network(flat=False)
    xl, slope = jax.jvp(lambda xu: bq.respond(problem, xu, start=start), (0.5,), (1.0,))
    assert_allclose(np.sinh(xl["w"] - target["w"]) + xl["w"], 0, atol=1e-9)
    assert_allclose(slope["w"], -2 * xl["w"] / (np.cosh(xl["w"] - target["w"]) + 1), atol=1e-8)


def test_a_linear_solve_that_cannot_converge_gives_nan():
    problem, start, _ = network(flat=True)
    assert np.isnan(jax.grad(lambda xu: bq.respond(problem, xu, start=start)["b"][0])(0.5))


def market(cost, cap=None, method=()):
    def margin(xu, xl, cost):
        return 13 - cost - xu[0] - xl[0]

    ineq = cap and (lambda xu, xl, _: xu[0] + xl[0] - cap)
    upper = bq.Level(lambda xu, xl, c: xu[0] * margin(xu, xl, c), (0, 12), ineq, maximize=True)
    lower = bq.Level(lambda xu, xl, c: xl[0] * margin(xu, xl, c), (0, 12), maximize=True)
    result = bq.solve(bq.Problem(upper, lower, cost), *method)
    return jnp.array([result.upper_value, result.xu[0], result.xl[0], result.lower_value])


@pytest.mark.slow
def test_comparative_statics_of_the_market():
    assert_allclose(jax.jacrev(market)(1.0), [-3, -0.5, -0.25, -1.5], atol=1e-9)
    assert_allclose(jax.jacfwd(market)(1.0, 8.0), [0, 1, -1, -8], atol=1e-9)
    assert jax.grad(jax.grad(lambda cost: market(cost)[0]))(1.0) == pytest.approx(0.25)
    assert np.isnan(jax.jacrev(market)(1.0, -1.0)).all()  # nothing is feasible


def test_comparative_statics_under_jit():
    slopes = jax.jit(jax.jacrev(market))
    assert_allclose(slopes(1.0), [-3, -0.5, -0.25, -1.5], atol=1e-6)


TOLL = bq.Problem(
    bq.Level(lambda xu, xl, p: xu[0] * xl[0], (0, 20), maximize=True),
    bq.Level(
        lambda xu, xl, p: (p[0] + xu[0]) * xl[0] + p[1] * xl[1],
        ([0, 0], 9),
        eq=lambda xu, xl, p: xl.sum() - p[2],
    ),
    np.array([1.0, 6.0, 2.0]),
)
SHRUNK = bq.Problem(
    bq.Level(lambda xu, xl, p: jnp.sum((xl - p / 2) ** 2), (0, 5)),
    bq.Level(
        lambda xu, xl, p: jnp.sum((xl - p) ** 2) / 2 + xu[0] * jnp.abs(xl).sum(),
        (np.full(3, -9), 9),
    ),
    np.array([3.0, -0.2, -2.0]),
)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [TOLL, SHRUNK], ids=["tie", "kink"])
def test_comparative_statics_against_differences(problem):
    def outcome(params):
        result = bq.solve(replace(problem, params=params))
        return jnp.hstack([result.xu, result.xl, result.upper_value, result.lower_value])

    assert_allclose(
        jax.jacrev(outcome)(problem.params), differences(outcome, problem.params, 1e-3), atol=1e-5
    )


def sinkhorn(costs, supply, blur):
    rows, columns = np.zeros(len(supply)), None
    for _ in range(4000):
        columns = -np.log(costs.shape[1]) - logsumexp(rows[:, None] - costs / blur, 0)
        rows = np.log(supply) - logsumexp(columns - costs / blur, 1)
    return np.exp(rows[:, None] + columns - costs / blur)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "blur", "wide", "error"),
    [((2, 5), 0.01, True, 1e-6), ((8, 9), 0.03, True, 1e-6), ((2, 5), 0.1, False, 2e-3)],
)
def test_an_entropic_plan_with_entries_next_to_nothing(shape, blur, wide, error):
    distance = (np.linspace(0, 1, shape[0])[:, None] - np.linspace(-0.1, 1.1, shape[1])) ** 2
    tilt, first = np.cos(np.arange(distance.size)).reshape(shape), np.eye(shape[0])[0]

    def data(xu):
        return distance + xu[0] * tilt, (1 + xu[1] * (shape[0] * first - 1)) / shape[0]

    lower = bq.Level(
        lambda xu, plan: jnp.sum(data(xu)[0] * plan + blur * jax.scipy.special.xlogy(plan, plan)),
        (np.zeros(shape), 1),
        eq=lambda xu, plan: [plan.sum(1) - data(xu)[1], plan.sum(0) - 1 / shape[1]],
    )
    with jax.enable_x64(wide):
        problem = bq.Problem(bq.Level(lambda xu, plan: plan[0, 0], ([-1, -1], 1)), lower)
        start = np.full(shape, 1 / distance.size)
        slopes = jax.jacrev(lambda xu: bq.respond(problem, xu, start=start))(jnp.zeros(2))
    expected = differences(lambda xu: sinkhorn(*data(xu), blur), np.zeros(2), 1e-6)
    assert_allclose(slopes, expected, atol=error)


@pytest.mark.slow
def test_a_bound_on_which_the_curvature_is_infinite_holds_its_variable():
    lower = bq.Level(lambda xu, xl: jnp.sum(xl**1.5 - xu * xl), ([0, 0], 9))
    problem = bq.Problem(bq.Level(lambda xu, xl: xl[0], ([-3, -3], 3)), lower)
    slopes = jax.jacrev(lambda xu: bq.respond(problem, xu))(jnp.array([-1.0, 1.5]))
    assert_allclose(slopes, np.diag([0, 4 / 3]), atol=1e-7)


@pytest.mark.parametrize(
    ("x64", "low", "width"),
    [(True, 1e7, 9), (True, 1e7, np.inf), (False, 3e3, 9), (False, 3e3, np.inf)],
)
def test_far_from_the_origin_only_a_limit_that_holds_pins_the_optimum(x64, low, width):
    def best(wish):
        upper = bq.Level(lambda x, y: (x[0] - wish) ** 2 + (y[0] - wish) ** 2, (low, low + width))
        lower = bq.Level(
            lambda x, y: (y[0] - x[0]) ** 2, (low - 1, low + width), lambda x, y: y[0] - low - 5
        )
        return bq.solve(bq.Problem(upper, lower)).xu[0]

    with jax.enable_x64(x64):
        slopes = [jax.grad(best)(low + offset) for offset in (2, -2)]
    assert_allclose(slopes, [1, 0], atol=1e-3)
