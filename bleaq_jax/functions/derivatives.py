"""Jacobians in unit coordinates: exact where JAX can take them, else from nearby samples."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.functions.evaluation import Meter, decoded, evaluate, metered
from bleaq_jax.functions.operations import Operation
from bleaq_jax.functions.scaling import Player
from bleaq_jax.numerics.arrays import eps, finite

NOISY_STEP = 0.5  # times the cube root of the noise, which balances it with the third derivative


def linearise(
    player: Player,
    xu: Array,
    xl: Array,
    active: Array,
    meter: Meter,
    *,
    both: bool = False,
    needed: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array, Meter]:
    """Values (lanes, rows) and Jacobians (lanes, rows, dim) in `xl`, or in `xu` then `xl`.

    Given the values, `needed` tells in which lanes a Jacobian is worth its samples.
    """
    if not player.exact:
        values, meter = evaluate(player, xu, xl, active, meter)
        active = active & needed(values) if needed else active
        return values, *difference(player, xu, xl, values, active, meter, both=both)
    operation = Operation.ALL_SLOPES if both else Operation.SLOPES
    (values, jacobian), meter = metered(player, operation, decoded(player, xu, xl), active, meter)
    widths = player.frame.widths if both else player.frame.boxes[1].width
    return values / player.scale, jacobian / player.scale[:, None] * widths, meter


def mend(
    player: Player,
    xu: Array,
    xl: Array,
    values: Array,
    jacobian: Array,
    active: Array,
    meter: Meter,
) -> tuple[Array, Meter]:
    """Replace Jacobians that are not finite, where the values are, by differences."""
    broken = active & jnp.all(jnp.isfinite(values), -1) & ~jnp.all(jnp.isfinite(jacobian), (1, 2))

    def sampled() -> tuple[Array, Meter]:
        slopes, after = difference(player, xu, xl, values, broken, meter)
        return jnp.where(jnp.isfinite(jacobian), jacobian, slopes), after

    return lax.cond(jnp.any(broken), sampled, lambda: (jacobian, meter))


def difference(
    player: Player,
    xu: Array,
    xl: Array,
    values: Array,
    active: Array,
    meter: Meter,
    *,
    both: bool = False,
) -> tuple[Array, Meter]:
    """Forward differences, with a step that grows with the rounding of the objective.

    Noise needs steps so long that curvature would show, so then they are of second order.
    """
    size = jnp.sqrt(eps() * (0.1 + jnp.abs(finite(values[:, :1]))))
    steps = inward_steps(player, xu, xl, jnp.maximum(size, NOISY_STEP * player.grain ** (1 / 3)))
    first, point = 0 if both else xu.shape[-1], jnp.hstack([xu, xl])
    wanted = (active & jnp.isfinite(values[:, 0]))[:, None] & (steps[:, first:] != 0)

    def slopes(steps: Array, wanted: Array, meter: Meter) -> tuple[Array, Meter]:
        moves = jnp.eye(steps.shape[-1])[first:] * steps[:, None]
        moved = jnp.split(point[:, None] + moves, [xu.shape[-1]], axis=-1)
        nearby, meter = evaluate(player, moved[0], moved[1], wanted, meter)
        return (nearby - values[:, None]) / steps[:, first:, None], meter

    found, meter = slopes(steps, wanted, meter)
    if not player.exact:
        upper, lower = player.frame.boxes
        floor, ceiling = (
            jnp.append(upper.floor, lower.floor),
            jnp.append(upper.ceiling, lower.ceiling),
        )
        central = (point - steps >= floor) & (point - steps <= ceiling)
        other, meter = slopes(jnp.where(central, -1, 2) * steps, wanted & (player.grain > 0), meter)
        better = jnp.where(central[:, first:, None], (found + other) / 2, 2 * found - other)
        found = jnp.where(jnp.isfinite(better) & (player.grain > 0), better, found)
    return finite(found).swapaxes(1, 2), meter


def inward_steps(player: Player, xu: Array, xl: Array, size: Array) -> Array:
    """Steps (lanes, n + m) that stay inside the bounds when taken twice; 0 for fixed variables."""
    upper, lower = player.frame.boxes
    ceiling, origin, width = (
        jnp.concatenate([getattr(upper, name), getattr(lower, name)])
        for name in ("ceiling", "origin", "width")
    )
    point = jnp.hstack([xu, xl])
    # A narrow box far from zero has a coarse grid of numbers.
    grid = 1e2 * eps() * jnp.abs(origin) / width
    step = jnp.minimum(jnp.maximum(size, grid), 0.1) * jnp.maximum(1, jnp.abs(point))
    return jnp.where(width > 0, jnp.where(point + 2 * step <= ceiling, step, -step), 0)
