"""The blurred descents alone, on exact gradients, and when they begin."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import bleaq_jax as bq
from bleaq_jax.leader.books import limits_of
from bleaq_jax.leader.traced import blurring, schedule
from bleaq_jax.leader.traced.state import Phase
from bleaq_jax.numerics.box import box_of
from bleaq_jax.numerics.traced import randomness

N, LANES = 40, 16
BEST = np.linspace(0.3, 0.8, N)
TASK = SimpleNamespace(upper=SimpleNamespace(dim=N, box=box_of((np.zeros(N), np.ones(N)), np)))


def rastrigin(unit):
    """Several basins along each variable."""
    z = 10 * (unit - BEST)
    return jnp.sum(z * z - jnp.cos(2 * jnp.pi * z))


@jax.jit
def descended(seed, blurred):
    stream = randomness.stream_of([seed])

    def step(blur):
        around = blurring.points(TASK, blur, LANES, randomness.fork(stream, blur.left))
        points = jnp.where(blurred, around, jnp.tile(blur.centres, (LANES // blurring.DESCENTS, 1)))
        return blurring.step(TASK, blur, jax.vmap(jax.grad(rastrigin))(points))

    start = blurring.unbegun(TASK, LANES, stream)
    return jax.lax.while_loop(lambda blur: blur.left > 0, step, start)


def test_the_blur_is_what_carries_a_descent_over_the_ripples():
    blurred, plain = ([descended(seed, on) for seed in range(8)] for on in (True, False))
    descents = len(blurred) * blurring.DESCENTS
    assert sum(blur.hits(BEST) for blur in blurred) > descents / 2
    assert sum(blur.hits(BEST) for blur in plain) == 0


def test_descents_that_agree_after_a_failed_check_are_not_enough():
    problem, method = bq.suites.smd(8, 14, 14).problem, bq.BLEAQ()
    parts = method._parts(problem, limits_of(None), None)
    shapes = jax.eval_shape(lambda key: method.init(problem, key), jax.random.key(0))
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    state = state._replace(
        phase=Phase.SEARCH.value,
        basins=state.basins._replace(found=1, ended=64, descents=64),
        blur=state.blur._replace(left=40),
    )
    after = jax.jit(lambda state: schedule.with_next_phase(parts, state).phase)
    assert [after(state._replace(setbacks=k)) for k in (0, 1)] == [Phase.CHECK, Phase.BLUR]
