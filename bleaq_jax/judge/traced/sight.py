"""Whether the scaled tolerances can see what matters at an answer.

A scale is a function's variation over the whole box. For `exp(y)` on (0, 100) even the rounding of
that dwarfs everything near the answer. So a tolerance that is wide in the user's units is held
against how the function changes right there.
"""

import jax.numpy as jnp
from jax import Array

from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import LOWER, Player
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.box import Box
from bleaq_jax.numerics.traced import randomness

NUDGE = 1e-3  # of each variable's size; a row's change, over this, is the size of its terms
STRIDE = 1e-2  # of the box; even a quartic minimum then rises by 1e-8 of its scale
LOST = 1e-10  # of its scale: an objective that changes less in a stride is too flat for it


def is_blind(
    player: Player,
    point: tuple[Array, Array],
    values: Array,
    active: Array,
    coarse: Array,
    stream: Array,
    meter: Meter,
) -> tuple[Array, Meter]:
    """In which `active` lanes a broken constraint passes, or f is lost in a `coarse` margin.

    Nothing is evaluated unless a tolerance has let pass what the user could see.
    """
    share, excess = player.feasibility, player.excess(values)
    visible = excess * player.scale[1:] > jnp.maximum(tolerances.NEGLIGIBLE, 1e2 * share)
    doubted = jnp.any(visible, axis=-1)
    active &= (doubted | coarse) & (player.violation(values) == 0)

    moved = []
    for level, (box, unit) in enumerate(zip(player.frame.boxes, point, strict=True)):
        # A variable near 0 still rounds like a small part of its box.
        size = jnp.abs(unit + box.origin / jnp.where(box.width > 0, box.width, 1)) + share**0.4
        step = jnp.where(doubted[:, None], NUDGE * size, STRIDE * (level == LOWER))
        moved.append(_beside(box, unit, step, randomness.fork(stream, level)))
    beside, meter = evaluate(player, moved[0], moved[1], active, meter)
    change = jnp.abs(beside - values)
    broken = visible & (excess > jnp.minimum(1e3 * share, 0.03) * change[:, 1:] / NUDGE)
    lost = ~doubted & (change[:, 0] > 0) & (change[:, 0] < LOST)  # a plateau hides nothing
    return active & (jnp.any(broken, axis=-1) | lost), meter


def _beside(box: Box, unit: Array, step: Array, stream: Array) -> Array:
    """Each variable moves by its own amount, so that terms do not cancel, and stays inside."""
    draw = randomness.uniform(stream, unit.shape) - 0.5
    move = step * (draw + jnp.sign(draw) / 2)
    inside = (unit + move >= box.floor) & (unit + move <= box.ceiling)
    return box.clip(unit + jnp.where(inside, move, -move))
