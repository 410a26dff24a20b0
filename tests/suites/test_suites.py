import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from bleaq_jax import suites

PLAIN = [suites.by_name(name) for name in suites.NAMES]
TRANSFORMED = [suites.smd(number, transform_seed=3) for number in range(1, 9)]
RESIZED = [suites.smd(k, n, m) for k in range(1, 13) for n, m in [(2, 3), (10, 10), (4, 31)]]
RESIZED += [suites.smd(k, n, n) for k in (10, 12) for n in (20, 100)]


def over(cases):
    ids = [f"{case.name}-{case.xu.size}+{case.xl.size}" for case in cases]
    return pytest.mark.parametrize("case", cases, ids=ids)


def call(problem, function, xu, xl):
    return function(xu, xl) if problem.params is None else function(xu, xl, problem.params)


def functions(problem):
    levels = (problem.upper, problem.lower)
    return [f for level in levels for f in (level.objective, level.ineq) if f is not None]


def violation(problem, level, xu, xl):
    low, high = level.bounds
    own = xu if level is problem.upper else xl
    ineq = call(problem, level.ineq, xu, xl) if level.ineq else []
    return np.concatenate([low - own, own - high, ineq]).max()


def random_pair(problem, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(*problem.upper.bounds), rng.uniform(*problem.lower.bounds)


def follower_minimum(problem, xu, near):
    """The least feasible f that SLSQP reaches, from beside `near` and from random starts."""
    lower, rng = problem.lower, np.random.default_rng(0)
    constraint = {"type": "ineq", "fun": lambda xl: -call(problem, lower.ineq, xu, xl)}
    nudged = np.clip(near + 1e-4 * rng.normal(size=near.size), *lower.bounds)
    runs = [
        minimize(
            lambda xl: call(problem, lower.objective, xu, xl),
            start,
            method="SLSQP",
            bounds=np.transpose(lower.bounds),
            constraints=[constraint] if lower.ineq else [],
            options={"ftol": 1e-12},
        )
        for start in [nudged, *rng.uniform(*lower.bounds, (5, near.size))]
    ]
    return min(run.fun for run in runs if violation(problem, lower, xu, run.x) < 1e-8)


@over(PLAIN + TRANSFORMED + RESIZED)
def test_the_optimum_is_feasible_and_has_the_stated_values(case):
    problem = case.numpy_problem
    for level, value in [(problem.upper, case.upper_value), (problem.lower, case.lower_value)]:
        assert call(problem, level.objective, case.xu, case.xl) == pytest.approx(value, abs=1e-12)
        assert violation(problem, level, case.xu, case.xl) < 1e-12


def test_two_negative_entries_beat_the_usual_optimum_of_a_large_smd10():
    case = suites.smd(10, 20, 20)
    usual = 20 * (2 - 19**-0.5) ** 2 + 10 / 9
    assert (usual, case.upper_value) == pytest.approx((63.810484, 63.218260))
    assert np.sum(case.xu < 0) == 2
    large = suites.smd(10, 2, 51)
    assert large.lower_value - large.xu[0] ** 2 == pytest.approx(112.837902)  # not 172.45


@over(PLAIN + TRANSFORMED)
def test_the_follower_cannot_improve_on_the_optimum(case):
    best = follower_minimum(case.numpy_problem, case.xu, case.xl)
    assert best == pytest.approx(case.lower_value, abs=1e-5)


@over([case for case in PLAIN + TRANSFORMED if case.psi])
def test_psi_is_the_followers_minimum(case):
    problem = case.numpy_problem
    xu, _ = random_pair(problem)
    xl = np.asarray(case.psi(xu))
    assert violation(problem, problem.lower, xu, xl) < 1e-12
    value = call(problem, problem.lower.objective, xu, xl)
    assert value == pytest.approx(follower_minimum(problem, xu, xl), abs=1e-5)
    np.testing.assert_allclose(case.psi(case.xu), case.xl, atol=1e-12)


@over([case for case in PLAIN + TRANSFORMED if case.psi])
def test_no_nearby_or_distant_leader_decision_beats_the_optimum(case):
    problem, rng = case.numpy_problem, np.random.default_rng(0)
    anywhere = rng.uniform(*problem.upper.bounds, (400, case.xu.size))
    decisions = case.xu + np.logspace(-3, 0, 400)[:, None] * (anywhere - case.xu)
    responses = np.asarray(jax.jit(jax.vmap(case.psi))(decisions))
    values = [
        call(problem, problem.upper.objective, xu, xl)
        for xu, xl in zip(decisions, responses, strict=True)
        if violation(problem, problem.upper, xu, xl) <= 0
    ]
    assert min(values) >= case.upper_value - 1e-12


@pytest.fixture(scope="module")
def no_stale_constants():
    """JAX 0.12 reuses a NumPy constant in the precision of any cached program that holds it."""
    jax.clear_caches()


@pytest.mark.usefixtures("no_stale_constants")
@over(PLAIN + TRANSFORMED)
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-11), (False, 1e-3)], ids=["f64", "f32"])
def test_jax_agrees_with_numpy_in_the_precision_that_is_set(case, x64, tolerance):
    xu, xl = random_pair(case.problem)
    plain = [call(case.numpy_problem, f, xu, xl) for f in functions(case.numpy_problem)]
    with jax.enable_x64(x64):
        evaluate = jax.jit(lambda p, xu, xl: [call(p, f, xu, xl) for f in functions(p)])
        traced = evaluate(case.problem, xu, xl)
    for found, expected in zip(traced, plain, strict=True):
        assert isinstance(expected, np.ndarray | np.floating)
        assert found.dtype == (np.float64 if x64 else np.float32)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("number", "upper", "lower"),
    [
        (1, 14 + 5.25 + 0.25 + 0.25, 14 + 5.25 + 0.25),
        (3, 14 + 5.25 + 0.25 + 0.0625, 14 + 5.25 + 2 + 0.0625),
        (4, 14 - 5.25 + 0.25 - 0.25, 14 + 5.25 + 2 + 0.25),
        (5, 14 - 14.25 + 0.25 - 0.25, 14 + 14.25 + 0.25),
        (6, 14 - 1 + 4.25 + 0.25 - 0.25, 14 + 1 + 2.25 + 0.25),
    ],
)
def test_values_away_from_the_optimum_match_the_papers_terms(number, upper, lower):
    problem = suites.smd(number).numpy_problem
    xu, xl = np.array([1, 2, 3, -0.5, 0]), np.array([1, 2, 0.5, 0, 0])
    assert problem.upper.objective(xu, xl) == pytest.approx(upper)
    assert problem.lower.objective(xu, xl) == pytest.approx(lower)


def test_smd6_has_a_flat_follower_that_the_leader_cares_about():
    case = suites.smd(6)
    along_the_pair = case.xl + np.array([0, 1, 1, 0, 0])
    assert case.numpy_problem.lower.objective(case.xu, along_the_pair) == 0
    assert case.numpy_problem.upper.objective(case.xu, along_the_pair) == 2


def test_smd12_improves_on_its_usual_reference_point():
    case = suites.smd(12)
    usual = np.concatenate([case.xl[:3], np.arctan(case.xu[3:] - np.sqrt(0.5))])
    assert case.numpy_problem.upper.objective(case.xu, usual) == pytest.approx(12.164214)
    assert case.upper_value == pytest.approx(12.116025)


@over(TRANSFORMED)
def test_a_transform_leaves_the_origin_and_couples_every_follower_variable(case):
    assert np.abs(np.concatenate([case.xu, case.xl])).min() > 0.04
    slopes = np.abs(jax.jit(jax.jacfwd(case.psi))(random_pair(case.problem)[0]))
    assert slopes.max(axis=1).min() > 1e-4
    assert slopes[:3].min() > 0


@pytest.mark.parametrize("number", range(1, 9))
@pytest.mark.parametrize("size", [5, 200])
def test_transformed_psi_stays_in_the_box_at_the_worst_corners(number, size):
    case = suites.smd(number, size, size, transform_seed=1)
    signs = np.pad(case.problem.params.u2_mixing, [(0, 0), (size - size // 2, 0)])
    corners = np.where(np.concatenate([signs, -signs]) > 0, *case.problem.upper.bounds)
    responses = np.asarray(jax.jit(jax.vmap(case.psi))(corners))
    low, high = case.problem.lower.bounds
    assert np.all((low <= responses) & (responses <= high))


def test_repeated_calls_and_new_transform_seeds_trace_nothing_again():
    traces = []

    @jax.jit
    def probe(problem):
        traces.append(problem)
        return jnp.sum(problem.upper.bounds[0])

    for seed in range(3):
        for case in (suites.smd(1), suites.tp(3), suites.smd(1, transform_seed=seed)):
            probe(case.problem)
    assert len(traces) == 3
    assert not np.allclose(*(suites.smd(1, transform_seed=seed).xu for seed in range(2)))


def test_published_counts_belong_to_the_papers_problems_only():
    assert suites.smd(1).published == (780, 110_366)
    assert suites.tp(7).published.lower == 267_784
    others = [suites.smd(1, 10, 10), suites.smd(1, transform_seed=0), suites.smd(7)]
    assert [case.published for case in others] == [None] * 3


def test_a_cached_optimum_cannot_be_edited():
    with pytest.raises(ValueError, match="read-only"):
        suites.smd(1).xu[0] = 1.0


@pytest.mark.parametrize(
    ("build", "arguments", "error", "message"),
    [
        (suites.smd, (13,), ValueError, "from 1 to 12"),
        (suites.smd, ("1",), TypeError, "must be an integer"),
        (suites.smd, (1, 1, 5), ValueError, "n must be at least 2"),
        (suites.smd, (1, 5.0), TypeError, "n must be an integer"),
        (suites.smd, (1, 10, 5), ValueError, "m must be at least 6"),
        (suites.smd, (5, 2, 2), ValueError, "m must be at least 3"),
        (suites.smd, (9, 5, 5, 0), ValueError, "SMD1-8"),
        (suites.smd, (1, 5, 5, -1), ValueError, "transform_seed must be at least 0"),
        (suites.tp, (0,), ValueError, "from 1 to 10"),
        (suites.by_name, ("smd0",), ValueError, "unknown problem 'smd0'"),
        (suites.by_name, ("tp1", (5, 5)), ValueError, "one size"),
    ],
)
def test_mistakes_are_named(build, arguments, error, message):
    with pytest.raises(error, match=message):
        build(*arguments)


@pytest.mark.slow
def test_building_cases_touches_no_device_and_no_setting():
    script = """
import jax
before = dict(jax.config.values)
from bleaq_jax import suites
[suites.by_name(name) for name in suites.NAMES], suites.smd(1, transform_seed=0)
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert run.returncode == 0, run.stderr
