"""Seeing through ripples: descent on the follower's objective, blurred less and less."""

import math

import jax.numpy as jnp
import optax
from jax import Array, lax

from bleaq_jax.functions.derivatives import linearise
from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import Player
from bleaq_jax.numerics.arrays import finite
from bleaq_jax.numerics.traced import randomness

WIDEST, NARROWEST = 0.4, 0.015  # the blur's radius, as a share of the box
PENALTY = 10.0  # on scaled constraints; the local solve that follows meets them exactly
STENCILS = 8


def smooth(
    player: Player, xu: Array, xl: Array, active: Array, stream: Array, meter: Meter
) -> tuple[Array, Meter]:
    """Follow the broad trend of each lane's objective, from `xl`."""
    method = _by_gradients if player.exact else _by_parabolas
    return method(player, xu, xl, active, stream, meter)


def _radius(progress: Array) -> Array:
    return WIDEST * (NARROWEST / WIDEST) ** progress


def _by_gradients(
    player: Player, xu: Array, xl: Array, active: Array, stream: Array, meter: Meter
) -> tuple[Array, Meter]:
    """Adam on gradients from a shrinking cloud around the current point."""
    # Every variable has to land in its own best ripple, so more variables need more averaging.
    steps = round(25 + 25 * math.log2(player.dim) ** 1.7)
    start, end = player.box.region(xl)
    # A short memory of the gradient's size lets a variable recover from a visit to a pole.
    adam = optax.scale_by_adam(b1=0.0, b2=0.9, eps=1e-30)

    def step(number: Array, carry: tuple) -> tuple:
        centre, moments, meter = carry
        radius = _radius(number / steps) * (end - start)
        draw = randomness.uniform(randomness.fork(stream, number), xl.shape)
        # The cloud shrinks near a bound, where functions tend to blow up.
        room = jnp.minimum(centre - start, end - centre)
        point = centre + jnp.minimum(radius, 0.9 * room) * (2 * draw - 1)
        values, jacobian, meter = linearise(player, xu, point, active, meter)
        pull = PENALTY * jnp.sign(values[:, 1:]) * (player.excess(values) > 0)
        gradient = finite(jacobian[:, 0] + jnp.sum(pull[..., None] * jacobian[:, 1:], axis=1))
        direction, moments = adam.update(gradient, moments)
        moved = centre - 2 / math.sqrt(steps) * radius * finite(jnp.asarray(direction))
        return jnp.clip(moved, (start + centre) / 2, (end + centre) / 2), moments, meter

    inside = jnp.clip(xl, 0.95 * start + 0.05 * end, 0.05 * start + 0.95 * end)
    centre, _, meter = lax.fori_loop(0, steps, step, (inside, adam.init(xl), meter))
    return centre, meter


def _by_parabolas(
    player: Player, xu: Array, xl: Array, active: Array, stream: Array, meter: Meter
) -> tuple[Array, Meter]:
    """Minimise a diagonal quadratic through a wide stencil, in a shrinking trust region."""
    start, end = player.box.region(xl)
    dim = player.dim
    stencil = jnp.vstack([jnp.eye(dim), -jnp.eye(dim), jnp.zeros(dim)])

    def step(number: Array, carry: tuple) -> tuple:
        centre, meter = carry
        draw = randomness.uniform(randomness.fork(stream, number), xl.shape)
        radius = _radius(number / (1.5 * STENCILS)) * (end - start) * (0.6 + 0.5 * draw)
        centre = jnp.clip(centre, start + 1.1 * radius, end - 1.1 * radius)
        points = centre[:, None] + stencil * radius[:, None]
        values, meter = evaluate(player, xu[:, None], points, active[:, None], meter)
        merit = values[..., 0] + PENALTY * jnp.sum(player.excess(values), axis=-1)
        right, left, middle = merit[:, :dim], merit[:, dim:-1], merit[:, -1:]
        bend = jnp.maximum(right + left - 2 * middle, jnp.abs(right - left) / 3)
        return player.box.clip(centre + radius * finite((left - right) / (2 * bend))), meter

    return lax.fori_loop(0, STENCILS, step, (xl, meter))
