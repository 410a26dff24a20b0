"""Workers on a bare system, in forks, and under JAX's settings."""

import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import loky.backend.utils
import numpy as np
import pytest
from stand_in import Sampler, assert_same, bowl
from survivors import assert_ended, workers_alive

import bleaq_jax as bq
from bleaq_jax.functions import supervision
from bleaq_jax.functions.black_boxes import _Box

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and fork")
forking = pytest.mark.filterwarnings("ignore:.*fork")


def called(function, workers, *point, timeout=None):
    box = _Box(function, (), False, False, timeout, False)
    with supervision.supervising([box], workers) as supervisor:
        return next(supervisor.returns(box, "it", [point], lambda: None))


def started_by(method):
    return ProcessPoolExecutor(1, multiprocessing.get_context(method))


@linux
def test_a_process_and_all_it_started_end_without_psutil_or_pgrep(monkeypatch, tmp_path):
    monkeypatch.setattr(loky.backend.utils, "psutil", None)
    monkeypatch.setenv("PATH", str(tmp_path))

    def simulate():
        command = [sys.executable, "-c", "import time; time.sleep(100)"]
        return os.getpid(), subprocess.Popen(command, start_new_session=True).pid

    assert_ended(called(simulate, 1))
    with pytest.raises(TimeoutError):
        called(lambda: time.sleep(100), 1, timeout=0.1)
    assert not workers_alive()


@pytest.mark.parametrize(
    "workers",
    [
        nullcontext,
        ThreadPoolExecutor,
        pytest.param(lambda: nullcontext(1), marks=pytest.mark.slow),
        pytest.param(lambda: started_by("spawn"), marks=pytest.mark.slow),
    ],
)
def test_a_box_on_jax_computes_as_its_caller_would(workers):
    third = jnp.asarray(1 / 3)

    def simulate(x):
        return float(jnp.asarray(x) * third), jax.config.jax_default_matmul_precision

    def imported_late(x):
        import jax.numpy

        return jax.numpy.zeros(1).dtype.name

    with workers() as pool:
        with jax.default_matmul_precision("highest"):
            assert called(simulate, pool, np.float64(0.1)) == (0.1 * (1 / 3), "highest")
        with jax.enable_x64(False):
            for kind in np.float32, np.float64:  # the host gives float64 even then
                assert called(imported_late, pool, np.zeros(1, kind)) == kind.__name__


@linux
@forking
def test_a_fork_serves_a_box_without_jax():
    problem = bowl(upper=bq.black_box(lambda xu, xl, _: np.sum(xu**2)))
    with started_by("fork") as pool:
        assert_same(bq.solve(problem, Sampler(), workers=pool), bq.solve(problem, Sampler()))


@linux
@forking
@pytest.mark.parametrize(
    "call",
    [
        lambda box, pool, _: bq.solve(box, Sampler(), workers=pool),
        lambda box, pool, _: bq.solve_many(bowl(), Sampler(), seeds=2, workers=pool),
        lambda box, pool, out: bq.study({"it": bowl()}, out=out, seeds=2, workers=pool),
        lambda box, pool, _: pool.submit(bq.verify, None, 0, 0).result(),
    ],
)
def test_jax_is_refused_in_a_fork(call, tmp_path):
    box = bowl(upper=bq.black_box(lambda xu, xl, _: float(jnp.sum(xu**2)), on_error="skip"))
    jnp.sum(np.zeros(2))  # so that the fork inherits a program for it
    with started_by("fork") as pool, pytest.raises(ValueError, match=r"fork.*spawn"):
        call(box, pool, tmp_path)
