"""Simulators with few digits. The tests change what one black box does, and share its programs."""

import zlib
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import bleaq_jax as bq
from bleaq_jax.functions.evaluation import new_meter
from bleaq_jax.functions.noise import with_noise
from bleaq_jax.functions.scaling import task_of
from bleaq_jax.numerics.traced import randomness

SIMULATOR = SimpleNamespace(function=None)
FOLLOWER = bq.Level(bq.black_box(lambda xu, xl: SIMULATOR.function(xu[0], xl)), ([-1, -1], 3))
PROBLEM = bq.Problem(
    bq.Level(lambda xu, xl: (xu[0] - 2) ** 2 + xl[0] ** 2 + xl[1], (0, 3)), FOLLOWER
)


def smooth(x, y):
    """Least at y = (x, 1), so the leader picks x = 1 and pays 3."""
    return np.cosh(y[0] - x) + (y[0] - x + y[1] - 1) ** 2 + 0.3 * x


def jitter(y):
    return zlib.crc32(y.tobytes()) / 2**31 - 1


@pytest.fixture(scope="module")
def survey():
    task = task_of(PROBLEM, True)
    program = jax.jit(lambda stream: with_noise(task, stream, new_meter()))

    def survey(function):
        SIMULATOR.function = function
        task_of(PROBLEM, True)  # reading makes the box forget what it answered before
        found = [program(randomness.fork(np.uint32(0), seed)) for seed in range(20)]
        return np.array([(frame.grains[1] / 2, meter.spent) for frame, meter in found]).T

    return survey


@pytest.mark.parametrize(
    ("function", "deviation"),
    [
        (lambda x, y: round(smooth(x, y), 9), 1e-9 / 12**0.5),
        (lambda x, y: round(smooth(x, y), 4), 1e-4 / 12**0.5),
        (lambda x, y: round(y[0], 6) if y[1] < 2.5 else np.nan, 1e-6 / 12**0.5),
        (lambda x, y: smooth(x, y) + 1e-7 * jitter(y), 1e-7 / 3**0.5),
    ],
)
def test_noise_is_measured_within_a_small_factor(survey, function, deviation):
    ratios = survey(function)[0] / deviation
    assert np.all((ratios > 0.3) & (ratios < 3)), ratios


@pytest.mark.parametrize(
    "function",
    [
        smooth,
        lambda x, y: 1e9 + smooth(x, y),
        lambda x, y: np.sum(np.abs(y) + np.cos(100 * y)),
        lambda x, y: smooth(x, np.floor(y)),
    ],
    ids=["smooth", "offset", "kinks and ripples", "jumps"],
)
def test_shape_is_not_noise_and_costs_eight_calls(survey, function):
    deviations, calls = survey(function)
    assert not deviations.any()
    assert np.median(calls) == 8


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: float(f"{smooth(x, y):.6f}"),
        lambda x, y: np.float32(smooth(x, y)),
        lambda x, y: smooth(x, y) + 1e-7 * jitter(y),
    ],
    ids=["six decimals", "float32", "jitter"],
)
def test_a_noisy_follower_is_solved_as_far_as_its_digits_tell(function):
    SIMULATOR.function = function
    result = bq.solve(PROBLEM, budget=bq.Budget(generations=100))
    assert result.success
    assert result.upper_value == pytest.approx(3, abs=3e-3)
    xu, xl = np.asarray(result.xu)[0], np.asarray(result.xl)
    assert smooth(xu, xl) - smooth(xu, [xu, 1]) < 1e-6


def test_coarse_digits_excuse_no_gap_that_they_can_show():
    SIMULATOR.function = lambda x, y: round(smooth(x, y), 4)
    assert bq.verify(PROBLEM, [1.0], [1.0, 1.0]).ok
    found = bq.verify(PROBLEM, [1.0], [1.0, 1.01])
    assert not found.ok
    assert found.follower_gap == pytest.approx(1e-4)
