"""A black box's calls on workers, and its failures.

The functions are closures, so that a worker's process imports neither this file nor JAX.
"""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import loky
import numpy as np
import psutil
import pytest
from stand_in import Sampler, assert_same, bowl
from survivors import assert_ended, workers_alive

import bleaq_jax as bq
from bleaq_jax.functions import supervision
from bleaq_jax.functions.black_boxes import Call, _Box

BOX, METHOD = (np.full(2, -2.0), np.full(2, 2.0)), Sampler()


@pytest.fixture(autouse=True)
def no_process_outlives_its_call():
    yield
    assert not workers_alive()


def failing(how, **options):
    """A leader of the `bowl` that does something where xu[0] > 1.5."""

    def simulate(xu, xl, target):
        if xu[0] > 1.5:
            how()
        return np.sum((xu - target) ** 2) + np.sum(xl**2)

    return bowl(upper=bq.black_box(simulate, **options))


def cornered(how, **options):
    """The optimum is at 0.5 everywhere, far from the corner in which the follower fails."""

    def follower(xu, xl):
        if xl[0] > 1.6 and xl[1] < -1.6:
            how()
        return np.sum((xl - xu) ** 2)

    leader = bq.black_box(lambda xu, xl: np.sum((xu - 1) ** 2 + xl**2))
    return bq.Problem(bq.Level(leader, BOX), bq.Level(bq.black_box(follower, **options), BOX))


@pytest.fixture
def batches(monkeypatch):
    """How many calls each black box is asked for at once, by its label."""
    sizes, each = {}, Call.each

    def counted(self, calls, shape):
        sizes.setdefault(self.label, []).append(len(calls))
        return each(self, calls, shape)

    monkeypatch.setattr(Call, "each", counted)
    return sizes


def gain(sizes, workers):
    return np.sum(sizes) / np.ceil(np.divide(sizes, workers)).sum()


@pytest.mark.slow
def test_batches_feed_eight_workers_and_the_answer_is_that_of_none(batches):
    problem = cornered(lambda: None)
    alone = bq.solve(problem)
    sizes = np.concatenate(list(batches.values()))
    assert sizes.sum() == sum(alone.evaluations[:4])
    assert gain(sizes, 8) > 5
    assert gain(sizes, 2) > 1.9
    with ThreadPoolExecutor(8) as threads:
        assert_same(bq.solve(problem, workers=threads), alone)
    assert_same(bq.solve(problem, workers=2), alone)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "options", "error"),
    [
        (lambda: 1 / 0, {}, "ZeroDivisionError"),
        (lambda: os._exit(3), {}, "exit code 3"),
        (lambda: time.sleep(600), {"timeout": 1.0}, "timeout of 1 s"),
    ],
    ids=["raises", "exits", "hangs"],
)
def test_a_simulator_that_fails_in_a_corner_is_solved(how, options, error, tmp_path):
    def fail():
        """After the first few it only raises, as each crash costs a new process."""
        with (tmp_path / "log").open("ab", buffering=0) as log:
            log.write(b"x")
            count = log.tell()
        if count <= 3:
            how()
        raise ZeroDivisionError

    result = bq.solve(cornered(fail, on_error="skip", **options), workers=1)
    assert result.success
    np.testing.assert_allclose([result.xu, result.xl], 0.5, atol=1e-4)
    assert result.failures == (tmp_path / "log").stat().st_size > 3
    assert error in result.first_error


def test_the_calls_of_a_batch_run_side_by_side():
    together, calls = threading.Barrier(2, timeout=30), itertools.count()

    def follower(xu, xl):
        if next(calls) < 2:
            together.wait()
        return (xl[0] - 4) ** 2

    lower = bq.Level(bq.black_box(follower), (0, 7), integer=True)
    problem = bq.Problem(bq.Level(lambda xu, xl: xl[0], (0, 1)), lower)
    with ThreadPoolExecutor(8) as threads:
        assert bq.verify(problem, [0.5], [4], workers=threads).ok


def test_the_users_own_solver_gets_batches_and_may_fail(batches):
    def solver(xu, guess):
        return xu if xu.min() > -1 else 1 / 0

    upper = bq.Level(lambda xu, xl: jnp.sum((xu - 1) ** 2 + xl**2), BOX)
    own = bq.black_box(solver, 2, on_error="skip")
    problem = bq.Problem(upper, bq.Level(lambda xu, xl: jnp.sum((xl - xu) ** 2), BOX, solver=own))
    with ThreadPoolExecutor(8) as threads, ThreadPoolExecutor(1) as thread:
        result = bq.solve(problem, workers=threads)
        assert batches["lower level: solver"][0] == 8
        assert batches["lower level: solver"][1] > 1  # the descents go on together
        assert_same(bq.solve(problem, workers=thread), result)
    assert result.success
    assert result.failures > 0
    np.testing.assert_allclose(result.xu, 0.5, atol=1e-5)


def test_skipped_calls_are_counted_shown_and_stored(tmp_path):
    log, file = tmp_path / "log", tmp_path / "run.npz"

    def fall():
        with log.open("a") as lines:
            lines.write("x")
        raise OSError("no licence")

    problem = failing(fall, on_error="skip")
    result = bq.solve(problem, METHOD, x0=[2, 0])
    assert result.failures == len(log.read_text()) > 0
    assert result.first_error == "upper level: objective: black box simulate: OSError: no licence"
    assert f"failures: {result.failures}; the first: upper level" in str(result)
    assert "Some calls failed" in result.message
    result.save(tmp_path / "result")
    assert_same(bq.Result.load(tmp_path / "result"), result)

    with ThreadPoolExecutor(1) as thread:
        options = {"x0": [2, 0], "checkpoint": file, "workers": thread}
        bq.solve(problem, METHOD, callback=lambda _: True, **options)
        assert_same(bq.solve(problem, METHOD, **options), result)


def test_nothing_is_proved_where_a_call_was_skipped():
    def follower(xu, xl):
        return (xl[0] - 3) ** 2 + 0 / int(xl[0] - 3)

    lower = bq.Level(bq.black_box(follower, on_error="skip"), (0, 5), integer=True)
    problem = bq.Problem(bq.Level(lambda xu, xl: xu[0] + xl[0], (0, 1), integer=True), lower)
    with ThreadPoolExecutor(2) as threads:
        result = bq.solve(problem, workers=threads)
        with pytest.warns(UserWarning, match="failed and count as NaN"):
            found = bq.verify(problem, [0], [2], workers=threads)
    assert result.xl[0] == 2
    assert result.failures > 0
    assert not result.certified
    assert result.optima.gain_left > 0
    assert not np.isfinite(result.optima.bound)
    assert (len(found), found.ok, found.failures > 0) == (4, True, True)
    assert "ZeroDivisionError" in repr(found)


def test_a_crash_is_survived_without_workers_and_otherwise_is_an_error():
    result = bq.solve(
        failing(lambda: os._exit(3), on_error="skip"), METHOD, x0=[2, 0], budget=bq.Budget(2)
    )
    assert result.failures == 1
    with pytest.raises(RuntimeError, match=r"process ended with exit code 3"):
        bq.solve(failing(lambda: os._exit(3)), METHOD, x0=[2, 0], workers=1)


def test_a_timeout_ends_the_program_that_the_simulator_started(tmp_path):
    def hang():
        child = subprocess.Popen([sys.executable, "-Sc", "import time; time.sleep(600)"])
        (tmp_path / "pid").write_text(str(child.pid))
        child.wait()

    with pytest.raises(TimeoutError, match="timeout of 1 s"):
        bq.solve(failing(hang, timeout=1), METHOD, x0=[2, 0])
    assert_ended([int((tmp_path / "pid").read_text())])


def test_a_budget_in_seconds_ends_a_call_that_hangs():
    problem, budget = failing(lambda: time.sleep(600)), bq.Budget(seconds=0.1)
    result = bq.solve(problem, METHOD, x0=[2, 0], budget=budget, workers=1)
    assert (result.status, result.success) == (bq.Status.BUDGET_SPENT, False)


def test_an_exception_comes_back_from_a_process_even_if_it_cannot_be_pickled():
    class Stubborn(Exception):
        def __init__(self, code, text):
            super().__init__(f"{text} {code}")

    def fall(xu):
        raise Stubborn(7, "code") if xu[0] else KeyError("mesh")

    box = jax.jit(bq.black_box(fall, timeout=60))
    for xu, message in ((0.0, "KeyError: 'mesh'"), (1.0, "Stubborn: code 7")):
        with pytest.raises(Exception, match=message):
            box(np.array([xu])).block_until_ready()


@pytest.mark.slow
def test_a_broken_executor_is_not_taken_for_failed_calls():
    problem = failing(lambda: os._exit(3), on_error="skip")
    with loky.ProcessPoolExecutor(1) as pool, pytest.raises(BrokenExecutor):
        bq.solve(problem, METHOD, x0=[2, 0], workers=pool)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "kill"])
def test_no_worker_outlives_a_signal_to_its_parent(number, variables):
    script = """if True:
        import os, time, conftest, bleaq_jax as bq
        from stand_in import Sampler, bowl
        def hang(xu, xl, target):
            print(os.getpid(), flush=True)
            time.sleep(600)
        bq.solve(bowl(upper=bq.black_box(hang)), Sampler(), workers=2)"""
    command = [sys.executable, "-c", script]
    with psutil.Popen(command, env=variables, stdout=subprocess.PIPE) as parent:
        worker = int(parent.stdout.readline())
        parent.send_signal(number)
        parent.wait(60)
    assert_ended([worker])


def test_boxes_in_a_row_get_batches_and_one_in_a_branch_is_called_only_where_it_is_taken(batches):
    def root(xu, xl):
        assert xl[0] >= 0
        return np.sqrt(xl[0])

    first, second = bq.black_box(lambda xu, xl: xl - xu, 1), bq.black_box(lambda d, k: d[0] ** k)
    root = bq.black_box(root)

    def chained(xu, xl):
        return second(2 * first(xu, xl), 2) + xl[0]

    def branching(xu, xl):
        return jax.lax.cond(xl[0] >= 0, root, lambda xu, xl: jnp.ones(()), xu, xl)

    for objective, best in ((chained, 3), (branching, 0)):
        lower = bq.Level(objective, (-4, 4), integer=True)
        found = bq.verify(bq.Problem(bq.Level(lambda xu, xl: xl[0], (0, 4)), lower), [3], [1])
        assert found.xl[0] == best
        assert max(batches.pop("lower level: objective")) == (9 if objective is chained else 1)


def test_threads_that_share_a_box_each_count_their_own_failures():
    problem, lock = failing(lambda: lock and 1 / 0, on_error="skip"), threading.Lock()
    with pytest.warns(UserWarning, match="cannot be sent to another process"):
        alone = bq.solve_many(problem, METHOD, seeds=4)
    with ThreadPoolExecutor(4) as threads, pytest.warns(UserWarning, match="cannot be sent"):
        assert_same(bq.solve_many(problem, METHOD, seeds=4, workers=threads), alone)
    assert len(set(alone.failures)) > 1
    with pytest.raises(TypeError, match="black box simulate cannot be sent"):
        bq.solve(problem, METHOD, workers=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on_error": "ignore"}, 'on_error must be "raise" or "skip"'),
        ({"on_error": "skip", "batched": True}, "cannot be used with batched"),
        ({"timeout": 0}, "timeout must be positive"),
        ({"timeout": "1s"}, "timeout must be a number"),
    ],
)
def test_a_wrong_option_of_a_box_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bq.black_box(np.sum, **options)


def test_what_cannot_be_done_is_refused_by_name():
    with ThreadPoolExecutor(1) as thread:
        with pytest.raises(ValueError, match="timeout cannot be used with a ThreadPoolExecutor"):
            bq.solve(failing(print, timeout=1), METHOD, workers=thread)
        with pytest.warns(UserWarning, match="nothing to share"):
            bq.solve(bowl(), METHOD, workers=thread)
    for wrong in (0, 1.5, True, "2"):
        with pytest.raises((TypeError, ValueError), match="workers must be"):
            bq.solve(failing(print), METHOD, workers=wrong)
    with pytest.raises(ValueError, match="workers cannot be used under jit"):
        jax.jit(lambda: bq.solve(failing(print), METHOD, workers=2))()
    with pytest.raises(ValueError, match='on_error="skip" cannot be used under jit'):
        jax.jit(lambda: bq.verify(failing(print, on_error="skip"), [0, 0], [0]))()


def test_bundled_calls_of_a_simulator_that_reuses_its_array_keep_their_own_answers():
    out = np.zeros(1)

    def simulate(x):
        out[0] = x
        return out

    box = _Box(simulate, (1,), False, False, None, False)
    with supervision.supervising([box], 2) as supervisor:
        supervisor.pace[box] = 1e-6
        assert supervisor._bundle_size(box, 7) == 4
        found = supervisor.returns(box, "simulate", [(x,) for x in range(7)], lambda: None)
        assert [answer[0] for answer in found] == list(range(7))
        supervisor.pace[box] = 1.0
        assert supervisor._bundle_size(box, 7) == 1
