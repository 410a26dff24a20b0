"""Two NumPy functions, whose real calls are watched. All tests share their compiled programs."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import bleaq_jax as bq
from bleaq_jax.functions.black_boxes import guarded, original_exceptions

calls = {"upper": [], "lower": []}
LOW, HIGH = np.array([0.1, -1.0]), np.array([3.0, 1.0])


def leader(xu, xl, broken):
    calls["upper"].append([xu, xl])
    return np.sum((xu - [1, 0.5]) ** 2 + (xl - [2, 2.5]) ** 2)


def follower(xu, xl, broken):
    calls["lower"].append([xu, xl])
    if broken and len(calls["lower"]) > 100:
        raise ZeroDivisionError("the simulator fell over")
    return np.sum((xl - xu) ** 2)


LEVELS = [bq.Level(bq.black_box(function), (LOW, HIGH)) for function in (leader, follower)]


def solve(broken=False, **options):
    for points in calls.values():
        points.clear()
    return bq.solve(bq.Problem(*LEVELS, broken), **options)


def test_counts_are_the_real_calls_and_none_leaves_the_bounds():
    result = solve()
    assert result.evaluations[:4] == (len(calls["upper"]), len(calls["lower"]), 0, 0)
    points = np.concatenate(calls["upper"] + calls["lower"])
    assert np.all((points >= LOW) & (points <= HIGH))
    assert result.success
    np.testing.assert_allclose(result.xu, [1.5, 1], atol=1e-4)
    assert result.derivatives == (False, False)
    assert "No derivatives" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("cap", [10, 300, 2500])
def test_a_budget_of_evaluations_is_a_cap_that_includes_the_check(cap):
    result = solve(budget=bq.Budget(evaluations=cap))
    assert sum(result.evaluations[:4]) == len(calls["upper"]) + len(calls["lower"]) <= cap
    assert result.status == bq.Status.BUDGET_SPENT
    assert result.verified == (cap == 2500)


def test_an_exception_reaches_the_user():
    with pytest.raises(ZeroDivisionError, match="the simulator fell over"):
        solve(broken=True)


@pytest.mark.slow
def test_a_batched_black_box_gets_many_points_a_call():
    sizes = []

    def batched(xu, xl, _):
        sizes.append(len(xl))
        return np.sum((xl - xu) ** 2, axis=1)

    lower = bq.Level(bq.black_box(batched, batched=True), (LOW, HIGH))
    found = bq.verify(bq.Problem(LEVELS[0], lower, False), [1, 0.5], [2, 0.5])
    np.testing.assert_allclose([found.follower_gap, *found.xl], [1, 1, 0.5], atol=1e-6)
    assert np.median(sizes) >= 16


def test_a_thread_never_raises_the_exception_of_anothers_black_box():
    def fall(xu):
        raise ZeroDivisionError("the other run's")

    def other_run():
        with pytest.raises(ZeroDivisionError), original_exceptions():
            jax.jit(bq.black_box(fall))(np.zeros(1)).block_until_ready()

    def this_run(failure):
        with original_exceptions(), ThreadPoolExecutor(1) as pool:
            pool.submit(other_run).result()
            failure()

    def own_box():
        jax.jit(bq.black_box(lambda xu: {}["own"]))(np.zeros(1)).block_until_ready()

    for failure in (lambda: {}["own"], own_box):
        with pytest.raises(KeyError, match="own"):
            this_run(failure)


def test_a_run_that_is_out_of_time_does_not_end_another_threads_call():
    def late():
        raise TimeoutError

    def call():
        with original_exceptions():
            return float(jax.jit(bq.black_box(lambda xu: xu[0]))(np.ones(1)))

    with guarded(late), ThreadPoolExecutor(1) as pool:
        assert pool.submit(call).result() == 1
        with pytest.raises(TimeoutError):
            call()
