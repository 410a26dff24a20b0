"""A noisy black box in several processes. The functions are closures, as in `test_simulators`."""

import os

import jax.numpy as jnp
import loky
import numpy as np
import pytest
from survivors import workers_alive

import bleaq_jax as bq
from bleaq_jax.workers.copies import repeat_each_other
from bleaq_jax.workers.parcels import Parcel


def compared(function, workers=None):
    return repeat_each_other(Parcel(function, "it"), (), workers, None, lambda: None)


def problem_of(noise, **options):
    box = bq.black_box(lambda xu, xl: (xu[0] - 0.3) ** 2 + noise(), noisy=True, **options)
    return bq.Problem(bq.Level(box, (0, 1)), bq.Level(lambda x, y: jnp.sum((y - x) ** 2), (0, 1)))


@pytest.mark.parametrize(
    ("workers", "options"),
    [
        (2, {}),
        pytest.param(None, {"on_error": "skip"}, marks=pytest.mark.slow),
        pytest.param(None, {"timeout": 60}, marks=pytest.mark.slow),
    ],
)
def test_a_copied_generator_is_refused(workers, options):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="draws the same numbers in every process"):
        bq.solve(problem_of(lambda: rng.normal(), **options), workers=workers)
    assert not workers_alive()


@pytest.mark.slow
def test_a_generator_in_each_call_is_taken():
    problem = problem_of(lambda: 0.01 * np.random.default_rng().normal())
    result = bq.solve(problem, workers=2, budget=bq.Budget(evaluations=1000))
    assert result.verified
    assert 0 < result.standard_errors.upper < 0.01


@pytest.mark.slow
def test_a_counter_for_a_seed_and_a_coin_are_found_but_a_constant_is_not():
    seeds, rng = iter(range(99)), np.random.default_rng(0)
    assert compared(lambda: np.random.default_rng(next(seeds)).normal())
    assert compared(lambda: rng.integers(2))
    assert compared(lambda: os.urandom(1)[0] % 2) is False
    assert compared(lambda: 1.0) is None


@pytest.mark.slow
def test_the_copies_in_an_executor_are_compared():
    rng = np.random.default_rng(0)
    with loky.ProcessPoolExecutor(2) as executor:
        assert compared(lambda: rng.normal(), executor)
        assert compared(lambda: np.random.default_rng().normal(), executor) is False
