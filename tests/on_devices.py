"""Jobs that need a process of their own, to choose its devices: `on_devices.py JOB FOLDER ...`."""

import sys
from pathlib import Path

import jax
import pytest
from stand_in import Sampler, Simulator, bowl

import bleaq_jax as bq

jax.config.update("jax_enable_x64", True)


def two_devices(folder):
    jax.config.update("jax_num_cpu_devices", 2)
    bq.solve_many(bq.suites.smd(1, 2, 2).problem, seeds=3).save(folder / "smd1")
    bq.solve_many(bowl(), Sampler(), seeds=3, params=[0, 1, 2], chunk=2).save(folder / "bowl")

    simulator = Simulator()
    results = bq.solve_many(simulator.problem, Sampler(), seeds=3)
    assert len(simulator.calls) == results.evaluations.upper.sum()
    simulator.calls.clear()
    bq.solve(simulator.problem, Sampler(), seed=1)
    fatal = simulator.calls[5]  # only seed 1 comes by this point
    simulator.hook = lambda xu: 1 / int(abs(xu - fatal).max() > 1e-12)
    problems = {"box": simulator.problem}
    bq.study(problems, methods=Sampler(), seeds=3, out=folder / "study", progress=False)


def convex_on_two_devices(folder):
    """A lasso in one variable: the follower answers `max(params - x, 0)`."""
    jax.config.update("jax_num_cpu_devices", 2)
    upper = bq.Level(lambda x, y, _: x[0] * y[0], (0, 3), maximize=True)
    lower = bq.Level(lambda x, y, p: (y[0] - p) ** 2 / 2 + x[0] * abs(y[0]), (-9, 9))
    options = {"seeds": 2, "params": [1.0, 2.0], "devices": jax.devices()}
    bq.solve_many(bq.Problem(upper, lower, 1.0), **options).save(folder / "lasso")


def one_of_two_hosts(folder, number):
    address = "localhost:29500"
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    assert (jax.device_count(), jax.local_device_count()) == (2, 1)
    bq.solve_many(bowl(), Sampler(), seeds=3, params=[0, 1, 2], chunk=2).save(folder / number)
    with pytest.raises(ValueError, match="same arguments"):
        bq.solve_many(bowl(), Sampler(), seeds=[int(number)])


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
