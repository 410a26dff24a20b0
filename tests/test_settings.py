"""JAX's settings for finding slips change no answer."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stand_in import Sampler, assert_same, bowl

import bleaq_jax as bq

GUARDS = {
    "jax_disable_jit": True,
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_transfer_guard_host_to_device": "disallow",
    "jax_transfer_guard_device_to_device": "disallow",
    "jax_transfer_guard_device_to_host": "disallow",
}


@contextmanager
def guarded(**changes):
    """In every thread, XLA's too."""
    before = {name: getattr(jax.config, name) for name in GUARDS}
    try:
        for name, value in (GUARDS | changes).items():
            jax.config.update(name, value)
        yield
        assert {name: getattr(jax.config, name) for name in GUARDS} == GUARDS | changes
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def tracking(target=1.0):
    leader = bq.Level(lambda xu, xl, p: (xu[0] - p) ** 2 + xl[0] ** 2, (-2, 2))
    follower = bq.Level(lambda xu, xl, p: (xl[0] - xu[0]) ** 2, (-2, np.inf))
    return bq.Problem(leader, follower, target)


@pytest.mark.slow
def test_each_public_call(tmp_path):
    with guarded():
        result = bq.solve(tracking())
        found = [result.xu, result.psi([0.5]), bq.respond(tracking(), [0.5])]
        found.append(bq.solve_many(tracking(), seeds=1).xu[0])
        assert bq.verify(tracking(), [0.5], [0.5]).ok
        study = bq.study({"it": tracking()}, out=tmp_path, seeds=1, progress=False)
    np.testing.assert_allclose(found, 0.5, atol=1e-6)
    assert not study.rows[0].failed


def test_a_search_on_the_device():
    with guarded(), jax.set_mesh(jax.make_mesh((1,), ("all",))):
        result = bq.solve(bowl(), Sampler())
    assert_same(result, bq.solve(bowl(), Sampler()))


def test_callbacks_and_rules_that_run_after_the_call():
    one = jnp.ones(())
    with guarded(jax_disable_jit=False):
        xu, slope = jax.jvp(jax.jit(lambda p: bq.solve(tracking(p)).xu), (one,), (one,))
    np.testing.assert_allclose([xu, slope], 0.5, atol=1e-6)


def test_another_generator_under_jit():
    with jax.default_prng_impl("rbg"):
        assert jax.jit(lambda xu: bq.respond(tracking(), xu))(jnp.ones(1)) == pytest.approx(1)
