"""Levels whose values are samples. Each black box has a seeded generator, so the tests repeat."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bleaq_jax as bq

BUDGET = bq.Budget(evaluations=400_000)


def squares(x):
    return (x**2).sum(axis=-1)


def leader(xu, xl):
    return squares(xu - 1) + squares(xl)


def follower(xu, xl):
    return squares(xl - xu)


def noisy(function, deviation, seed=0, batched=True, calls=None):
    rng = np.random.default_rng(seed)

    def simulate(xu, xl):
        value = function(xu, xl)
        if calls is not None:
            calls.append(np.size(value))
        spread = deviation(xu, xl) if callable(deviation) else deviation
        return value + spread * rng.normal(size=np.shape(value))

    return bq.black_box(simulate, batched=batched, noisy=True)


def problem(upper=leader, lower=follower, size=2, low=-5.0, high=5.0, above=None, below=None):
    bounds = np.full(size, low), np.full(size, high)
    return bq.Problem(
        bq.Level(upper, **{"bounds": bounds, **(above or {})}),
        bq.Level(lower, **{"bounds": bounds, **(below or {})}),
    )


def true_value(result, function=leader):
    return function(np.asarray(result.xu), np.asarray(result.xl))


@pytest.fixture(scope="module")
def solved():
    calls = [], []
    levels = noisy(leader, 0.05, calls=calls[0]), noisy(follower, 0.01, 1, calls=calls[1])
    return bq.solve(problem(*levels), budget=BUDGET), calls


def test_noise_at_both_levels(solved):
    result, calls = solved
    assert result.success
    assert not result.certified
    assert result.check == bq.Check.STATISTICAL
    np.testing.assert_allclose([result.xu, result.xl], 0.5, atol=0.02)
    assert result.evaluations[:2] == tuple(map(sum, calls))
    assert 0 <= result.follower_gap < 0.01 / 5


def test_values_are_fresh_means_with_their_errors(solved):
    result, _ = solved
    upper, lower, response = result.standard_errors
    assert 0 <= response < 0.005
    np.testing.assert_allclose([upper, lower], [0.05 / 32, 0.01 / 32], rtol=0.15)
    assert abs(result.upper_value - true_value(result)) < 4 * upper
    assert abs(result.lower_value - true_value(result, follower)) < 4 * lower
    assert f"± {upper:.2g}" in repr(result)


def test_errors_are_saved(solved, tmp_path):
    solved[0].save(tmp_path / "result")
    assert bq.Result.load(tmp_path / "result").standard_errors == solved[0].standard_errors


@pytest.mark.parametrize("seed", range(2))
def test_noise_in_the_leader(seed):
    result = bq.solve(problem(noisy(leader, 0.05, seed)), seed=seed, budget=BUDGET)
    assert result.success
    assert result.check == bq.Check.CERTIFICATE
    assert not result.certified
    assert true_value(result) - 1 < min(0.005, result.optima.gain_left)
    assert abs(result.upper_value - true_value(result)) < 0.02


@pytest.mark.slow
def test_an_exact_black_box_follows_a_noisy_leader():
    levels = problem(noisy(leader, 0.05), bq.black_box(follower, batched=True))
    result = bq.solve(levels, budget=BUDGET)
    assert result.success
    assert true_value(result) - 1 < 0.005
    np.testing.assert_allclose(result.xl, result.xu, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_noise_in_the_follower(seed):
    upper = bq.black_box(leader, batched=True) if seed % 2 else leader
    result = bq.solve(problem(upper, noisy(follower, 0.01, seed)), seed=seed, budget=BUDGET)
    assert result.success
    np.testing.assert_allclose([result.xu, result.xl], 0.5, atol=0.05)


@pytest.mark.parametrize(
    ("function", "options", "least"),
    [
        (leader, {"above": {"bounds": (np.full(2, 0.7), 3.0)}}, 1.16),
        (leader, {"above": {"ineq": lambda xu, xl: 1.5 - xl.sum()}}, 1.25),
        (leader, {"above": {"eq": lambda xu, xl: squares(xu) - 2}}, 2.0),
        (leader, {"above": {"bounds": ([-5, 1], [5, 1])}}, 1.5),
        (leader, {"low": -np.inf, "high": np.inf}, 1.0),
        (lambda xu, xl: 5 * abs(xu[:, 0] - xl[:, 1]) + 0.3 * squares(xu - 1), {}, 0.0),
        (lambda xu, xl: squares(xu) + 3 * (1 - np.cos(6 * xl[:, 0])), {"size": 1}, 0.0),
    ],
    ids=["bound", "ineq", "eq", "fixed", "no bounds", "a valley with a kink", "many optima"],
)
def test_a_noisy_leader_ends_at_the_optimum(function, options, least):
    result = bq.solve(problem(noisy(function, 0.05), **options), budget=BUDGET)
    assert result.success
    assert result.violation < 1e-7
    value = function(np.asarray(result.xu)[None], np.asarray(result.xl)[None])[0]
    assert value == pytest.approx(least, abs=0.005)


@pytest.mark.parametrize(("length", "unit"), [(1e4, 1e-9), (1e-4, 1e9)])
def test_other_units_and_maximising(length, unit):
    upper = noisy(lambda xu, xl: -unit * leader(xu / length, xl / length), 0.05 * unit)
    scaled = problem(upper, low=-5 * length, high=5 * length, above={"maximize": True})
    result = bq.solve(scaled, budget=BUDGET)
    assert result.success
    assert result.upper_value / unit == pytest.approx(-1, abs=0.01)
    np.testing.assert_allclose(result.xu / length, 0.5, atol=0.01)


def test_noise_that_vanishes_at_the_optimum_is_followed_down():
    upper = noisy(leader, lambda xu, xl: 0.3 * squares(xu - 0.5))
    result = bq.solve(problem(upper), budget=BUDGET)
    assert result.success
    assert true_value(result) - 1 < 1e-6


def test_samples_that_fail_are_left_out():
    rng = np.random.default_rng(3)
    upper = noisy(leader, lambda xu, xl: np.where(rng.uniform(size=len(xu)) < 0.2, np.nan, 0.05))
    result = bq.solve(problem(upper), budget=BUDGET)
    assert result.success
    assert true_value(result) - 1 < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lower", "options", "answer"),
    [
        (lambda xu, xl: np.minimum(4 * squares(xl - xu), squares(xl + 2) + 0.3), {}, (0.5, 0.5)),
        (follower, {"below": {"ineq": lambda xu, xl: jnp.exp(xl) - np.exp(0.2)}}, (1, 0.2)),
        (follower, {"above": {"ineq": lambda xu, xl: 0.75 - xl}}, (0.75, 0.75)),
    ],
    ids=["two basins", "its own constraint", "the leader's constraint"],
)
def test_a_noisy_follower_ends_at_the_optimum(lower, options, answer):
    result = bq.solve(problem(leader, noisy(lower, 0.01), 1, -3.0, 3.0, **options))
    assert result.success
    assert result.violation < 1e-7
    np.testing.assert_allclose([result.xu[0], result.xl[0]], answer, atol=0.02)


def only_the_first(xu, xl):
    return (xl - xu)[..., 0] ** 2


@pytest.mark.parametrize(
    "levels",
    [
        lambda: (noisy(leader, 500.0), follower),
        lambda: (noisy(leader, 0.05), only_the_first),
        pytest.param(lambda: (leader, noisy(only_the_first, 0.01)), marks=pytest.mark.slow),
    ],
    ids=["drowned", "an exact follower's ties", "a noisy follower's ties"],
)
def test_what_the_noise_hides_is_no_success(levels):
    result = bq.solve(problem(*levels()))
    assert result.status == bq.Status.UNRESOLVED
    assert not result.success


@pytest.mark.slow
def test_an_optimum_at_a_jump_is_no_success():
    upper = noisy(lambda xu, xl: squares(xu - 1) + 3 * (xl[:, 0] > 0), 0.05)
    result = bq.solve(problem(upper, size=1))
    assert result.status == bq.Status.UNRESOLVED
    assert -0.02 < result.xu[0] <= 0


@pytest.mark.parametrize("evaluations", [2_000, 30_000])
def test_a_spent_budget_keeps_its_cap_and_reports_fresh_values(evaluations):
    levels = noisy(leader, 0.05), noisy(follower, 0.01, 1)
    result = bq.solve(problem(*levels), budget=bq.Budget(evaluations=evaluations))
    assert result.status == bq.Status.BUDGET_SPENT
    assert not result.verified
    assert sum(result.evaluations[:4]) <= evaluations
    if evaluations > 10_000:
        assert abs(result.upper_value - true_value(result)) < 4 * result.standard_errors.upper


@pytest.mark.parametrize(("xl", "ok"), [(1.0, True), (1.06, False), (-2.0, False)])
def test_verify_tests_the_gap_against_a_fifth_of_the_noise(xl, ok):
    def wells(xu, xl):
        return np.minimum(squares(xl - xu), squares(xl + 2) + 0.02)

    check = bq.verify(problem(leader, noisy(wells, 0.01), 1), [1.0], [xl])
    assert check.ok == ok
    assert check.xl[0] == pytest.approx(1, abs=0.02)
    assert 0 <= check.follower_gap - wells(np.ones(1), np.array([xl])) < 0.002


@pytest.mark.parametrize("seed", range(3))
def test_the_check_finds_a_basin_in_a_five_hundredth_of_the_box(seed):
    lower = noisy(lambda xu, xl: 0.1 * follower(xu, xl) - 2 * np.exp(-12 * squares(xl - 3)), 0.01)
    check = bq.verify(problem(leader, lower), [0.5, 0.5], [0.5, 0.5], seed=seed)
    assert not check.ok
    np.testing.assert_allclose(check.xl, 2.99, atol=0.01)


def test_verify_is_exact_under_a_noisy_leader():
    levels = problem(noisy(leader, 0.05))
    assert bq.verify(levels, [1, 2], [1, 2]).ok
    assert not bq.verify(levels, [1, 2], [1, 2.001]).ok


def test_a_checkpoint_resumes(tmp_path):
    levels, path = problem(noisy(leader, 0.05)), tmp_path / "run"
    first = bq.solve(levels, checkpoint=path, budget=bq.Budget(generations=1))
    result = bq.solve(levels, checkpoint=path)
    assert not first.success
    assert result.success
    assert true_value(result) - 1 < 0.005
    assert result.history.upper_evaluations[0] < first.evaluations.upper < result.evaluations.upper


@pytest.mark.slow
def test_under_jit_in_float32_in_many_runs_and_one_point_at_a_time():
    levels = problem(noisy(leader, 0.05), size=1)
    single = bq.solve(problem(jax.jit(noisy(leader, 0.05, batched=False)), size=1))
    with jax.enable_x64(False):
        narrow = bq.solve(problem(noisy(leader, 0.05), size=1))
    many = bq.solve_many(levels, seeds=2)
    for result in jax.jit(lambda seed: bq.solve(levels, seed=seed))(0), narrow, single, many[1]:
        assert result.success
        assert not result.certified
        assert 0 < result.standard_errors.upper < 0.01
        assert true_value(result) - 0.5 < 0.005


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"above": {"integer": True}}, "noisy=True cannot be used with integer"),
        ({"below": {"solver": lambda xu, xl: xu}}, "noisy=True cannot be used with solver"),
        ({"below": {"ineq": noisy(follower, 1)}}, "lower level: ineq uses a black box with noisy"),
        ({"above": {"eq": noisy(follower, 1)}}, "upper level: eq uses a black box with noisy"),
        ({"above": {"eq": lambda xu, xl: xl[0]}}, "eq depends on xl"),
    ],
)
def test_what_noise_rules_out_is_refused_by_name(change, words):
    with pytest.raises(ValueError, match=words):
        bq.solve(problem(leader, noisy(follower, 0.01), **change))


def test_other_calls_refuse_noise_by_name():
    levels = problem(leader, noisy(follower, 0.01))
    with pytest.raises(ValueError, match="noisy=True cannot be used with pessimistic"):
        bq.solve(replace(levels, pessimistic=True))
    with pytest.raises(ValueError, match="noisy cannot be used with init and step"):
        bq.solve(levels, bq.Nested())
    with pytest.raises(ValueError, match="respond does not take a problem with noisy"):
        bq.respond(levels, [0, 0])


def test_a_function_that_does_not_repeat_itself_is_pointed_to_noisy():
    rng = np.random.default_rng(0)
    box = bq.black_box(lambda xu, xl: rng.normal())
    with pytest.raises(Exception, match="noisy=True"):
        jax.block_until_ready(jax.vmap(box)(jnp.zeros((2, 1)), jnp.zeros((2, 1))))
    with pytest.raises(ValueError, match="noisy=True"):
        bq.solve(problem(lambda xu, xl: leader(xu, xl) + rng.normal()))
