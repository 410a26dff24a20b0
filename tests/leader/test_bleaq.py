"""The default method on whole problems: accuracy, size, and speed guarded by counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from tiers import slow

import bleaq_jax as bq
from bleaq_jax.internals import inner_jaxprs
from bleaq_jax.runtime.environment import compiler_options


@pytest.mark.slow
def test_rotated_ripples_to_the_last_digits_with_a_psi_that_holds():
    case = bq.suites.smd(3, 5, 5, transform_seed=1)
    result = bq.solve(case.problem)
    assert result.success
    assert abs(result.upper_value - case.upper_value) < 1e-9
    assert_allclose(result.xu, case.xu, atol=1e-4)
    assert sum(result.evaluations[:4]) < 400_000
    assert result.history.upper_value[-1] == result.upper_value
    points = np.random.default_rng(0).uniform(result.psi.low, result.psi.high, (50, 5))
    assert_allclose(result.psi(points), jax.vmap(case.psi)(points), atol=3 * result.psi.error)
    assert result.psi.error < 2e-3


@pytest.mark.slow
def test_a_hundred_variables_at_each_level_through_the_ripples():
    result = bq.solve(bq.suites.smd(4, 100, 100).problem)
    assert result.success
    assert abs(result.upper_value) < 1e-6
    assert sum(result.evaluations[:4]) < 300_000


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        result = bq.solve(bq.suites.smd(4, 5, 5).problem, budget=bq.Budget(generations=100))
    assert result.success
    assert result.xu.dtype == np.float32
    assert abs(result.upper_value) < 1e-3


def test_fifty_linear_constraints_against_scipy_with_named_variables():
    rng = np.random.default_rng(0)
    rows, mix, wish = rng.normal(size=(50, 50)), rng.normal(size=(50, 3)), rng.normal(size=50)

    def leader(xu, xl):
        return jnp.sum((xl["flow"].ravel() - wish) ** 2) + xu["a"] ** 2 + xu["b"] @ xu["b"]

    def follower(xu, xl):
        return jnp.sum((xl["flow"].ravel() - mix @ jnp.append(xu["a"], xu["b"]) - wish) ** 2)

    result = bq.solve(
        bq.Problem(
            bq.Level(leader, ({"a": -2, "b": [-2, -2]}, 2)),
            bq.Level(
                follower,
                (-5, {"flow": np.full((5, 10), 5)}),
                lambda xu, xl: rows @ xl["flow"].ravel() - 1,
            ),
        )
    )

    def answer(xu):  # a projection, through its dual
        target = mix @ xu + wish
        shift = np.linalg.solve(rows, np.ones(50))
        return target - rows.T @ optimize.nnls(rows.T, target - shift)[0]

    def reduced(xu):
        return np.sum((answer(xu) - wish) ** 2) + xu @ xu

    xu = np.append(result.xu["a"], result.xu["b"])
    assert result.success
    assert_allclose(result.xl["flow"], answer(xu).reshape(5, 10), atol=1e-7)
    best = min(optimize.minimize(reduced, start).fun for start in [xu, *rng.normal(size=(5, 3))])
    assert result.upper_value == pytest.approx(best, abs=1e-6)


@pytest.mark.slow
def test_failed_runs_under_vmap_leave_the_others_alone():
    def solve(centre, high):
        upper = bq.Level(lambda xu, xl, _: (xu[0] - 1) ** 2 + (xl[0] - 3) ** 2, (-5, high))
        lower = bq.Level(lambda xu, xl, centre: (xl[0] - xu[0] - centre) ** 2, (-5, 5))
        return bq.solve(bq.Problem(upper, lower, centre), bq.BLEAQ(structure=False))

    batched = jax.jit(jax.vmap(solve), compiler_options=compiler_options())
    results = batched(jnp.array([0, jnp.nan, 0, 1]), jnp.array([5.0, 5, -6, 5]))
    good, failures = bq.Status.CONVERGED, [bq.Status.NOT_FINITE, bq.Status.INVALID_BOUNDS]
    assert results.status.tolist() == [good, *failures, good]
    assert_allclose(results.xu[::3, 0], [2, 1.5], atol=1e-8)


def operations(jaxpr):
    return sum(max(1, sum(map(operations, inner_jaxprs(e)))) for e in jaxpr.eqns)


def test_a_whole_solve_is_one_small_program_that_lowers_for_cuda():
    problem = bq.suites.tp(3).problem
    solve = jax.jit(lambda problem: bq.solve(problem, bq.BLEAQ(structure=False)))
    assert operations(solve.trace(problem).jaxpr.jaxpr) < 12_000
    exported = jax.export.export(jax.jit(lambda p: solve(p).xu), platforms=["cuda"])(problem)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()


@pytest.mark.slow
def test_without_derivatives_the_elite_stays_on_a_tie():
    """At xu = 0.4 alone the follower is indifferent; F would gain a little from a smaller xu."""
    upper = bq.Level(lambda xu, xl: 3 * xu[0] + 2 * xl[0], (0, 1))
    lower = bq.Level(lambda xu, xl: (xu[0] - 0.4) * xl[0] + 1, (0, 1))
    for seed in range(12):
        result = bq.solve(bq.Problem(upper, lower), bq.BLEAQ(derivatives=False), seed=seed)
        assert result.success, result
        assert result.upper_value == pytest.approx(1.2, abs=1e-9)


@pytest.mark.slow
def test_without_derivatives_a_small_problem_takes_few_evaluations():
    upper = bq.Level(lambda xu, xl: (xu[0] - 1) ** 2 + (xl[0] - 2) ** 2, (-3, 3))
    lower = bq.Level(lambda xu, xl: jnp.cosh(xl[0] - xu[0]), (-3, 3))
    problem, method = bq.Problem(upper, lower), bq.BLEAQ(derivatives=False)
    results = [bq.solve(problem, method, seed=seed) for seed in range(5)]
    assert_allclose([result.upper_value for result in results], 0.5, atol=1e-6)
    assert all(result.success for result in results)
    assert np.median([sum(result.evaluations[:2]) for result in results]) < 3500


@pytest.mark.slow
def test_a_flat_follower_without_derivatives_never_flatters_the_leader():
    upper = bq.Level(lambda x, y, _: (x[0] - 1) ** 2 + (y[0] - 2) ** 2, (-3, 3))
    lower = bq.Level(lambda x, y, power: jnp.abs(y[0] - x[0]) ** power, (-3, 3))
    problem, method = bq.Problem(upper, lower, 4.0), bq.BLEAQ(derivatives=False)
    results = bq.solve_many(problem, method, seeds=3, params=[4.0, 6.0])
    assert results.success.all()
    assert_allclose(results.upper_value, 0.5, atol=1e-4)


@pytest.mark.parametrize("structure", [True, slow(False)], ids=["on the host", "compiled"])
def test_a_leader_with_thousands_of_basins(structure):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]

    def leader(xu, xl):
        z = turn @ (xu - 1.3)
        return jnp.sum(z * z + 10 - 10 * jnp.cos(2 * jnp.pi * z) + xl - jnp.sin(xu))

    box, method = (np.full(4, -5), 5), bq.BLEAQ(structure=structure)
    lower = bq.Level(lambda xu, xl: jnp.sum((xl - jnp.sin(xu)) ** 2), box)
    problem = bq.Problem(bq.Level(leader, box), lower)
    result = bq.solve(problem, method)
    assert result.success
    assert result.upper_value == pytest.approx(0, abs=1e-6)
    assert result.optima.distinct > 5
    assert result.optima.best_found >= 2
    assert not bq.solve(problem, method, budget=bq.Budget(generations=3)).success


@pytest.mark.slow
def test_blurred_descents_see_through_the_ripples_of_many_variables():
    centre = np.linspace(-2, 3, 40)

    def leader(xu, xl):
        z = xu - centre
        ripples = jnp.mean(1 - jnp.cos(2 * jnp.pi * z))
        return 5 * jnp.sqrt(0.1 + jnp.mean(z * z)) + ripples + xl[0] - jnp.sin(xu[0])

    lower = bq.Level(lambda xu, xl: jnp.cosh(xl[0] - jnp.sin(xu[0])), (-2, 2))
    result = bq.solve(bq.Problem(bq.Level(leader, (np.full(40, -5), 5)), lower))
    assert result.success, result
    assert_allclose(result.xu, centre, atol=1e-6)
    assert result.generations < 250


@pytest.mark.slow
def test_refiners_that_stay_infeasible_do_not_hold_up_a_large_search():
    result = bq.solve(bq.suites.smd(11, 50, 50).problem)
    assert result.success, result
    assert result.upper_value == pytest.approx(-1)
    assert result.generations < 80


@pytest.mark.slow
def test_a_search_that_breeds_mistakes_is_mended_on_the_way():
    """Local solves of this follower flatter the leader, long after the first check has said so."""
    problem, method = bq.suites.smd(9, 2, 3).problem, bq.BLEAQ(derivatives=False)
    result = bq.solve(problem, method, seed=2, budget=bq.Budget(evaluations=250_000))
    assert result.verified
    assert result.upper_value == pytest.approx(0, abs=1e-4)
