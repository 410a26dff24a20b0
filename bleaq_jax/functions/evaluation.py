"""Every call of a user's function goes through here, to be counted and held to the budget."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.functions.heeding import may_go_on
from bleaq_jax.functions.operations import Operation, Request, unpack
from bleaq_jax.functions.scaling import LOWER, Frame, Player, Task
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import finite
from bleaq_jax.numerics.traced import randomness

SCALE_PAIRS = 12  # pairs of random points that measure how much each function varies


class Meter(NamedTuple):
    counts: Array  # (5,): upper, lower, upper derivatives, lower derivatives, follower solves
    limit: Array  # the cap on the sum of the first four
    refused: Array  # a batch did not fit under the cap, and came back as NaN

    @property
    def spent(self) -> Array:
        return jnp.sum(self.counts[:4])

    def add(self, cost: Any, times: Array) -> "Meter":
        return self._replace(counts=self.counts + np.array(cost, np.int32) * times.astype(int))


def new_meter(limit: Any = None) -> Meter:
    limit = jnp.iinfo(jnp.result_type(int)).max if limit is None else limit
    return Meter(jnp.zeros(5, int), jnp.asarray(limit, int), jnp.zeros((), bool))


def metered(
    player: Player, operation: Operation, arguments: tuple[Any, ...], active: Array, meter: Meter
) -> tuple[list[Array], Meter]:
    """An operation at a batch of points, in the user's units.

    What is not computed is NaN: everything if no lane is active or the budget refuses, and the
    idle lanes of an expensive player.
    """
    outline, derivatives = player.outline, player.outline.derivatives(operation)
    wanted = jnp.any(active)
    points = jnp.sum(active) if player.expensive else (wanted | player.eager) * active.size
    fits = ~meter.refused & (points * (1 + derivatives) <= meter.limit - meter.spent)
    if player.ticket is not None:
        fits &= may_go_on(player, meter.spent, points * (1 + derivatives))
    cost = np.zeros(5)
    cost[[player.level, 2 + player.level]] = 1, derivatives
    meter = meter.add(cost, fits * points)._replace(refused=~fits)

    request = Request(player.level, operation, active.size, player.expensive)
    flags = [active[:, None].astype(float)] if player.expensive else []
    given = jnp.hstack([*arguments, *flags])

    def blank(_: Array) -> Array:
        return jnp.full(request.types(outline)[1].shape, jnp.nan, float)

    def answer(given: Array) -> Array:
        return player.formula.answer(request, given, player.data)

    if player.eager:
        packed = jnp.where(fits & wanted, answer(given), jnp.nan)
    else:
        # The `cond` also keeps XLA from fusing the model's arithmetic with the solver's, so
        # rounding is the same whether they are compiled together or apart.
        packed = lax.cond(fits & wanted, answer, blank, given)
    return unpack(outline, operation, packed), meter


def decoded(player: Player, xu: Array, xl: Array) -> tuple[Array, Array]:
    return player.frame.boxes[0].decode(xu), player.frame.boxes[1].decode(xl)


def outputs(player: Player, xu: Array, xl: Array) -> Array:
    """The scaled values at one point in the user's coordinates, outside any run and its counts."""
    point, yes = (xu[None], xl[None]), jnp.ones(1, bool)
    return metered(player, Operation.VALUES, point, yes, new_meter())[0][0][0] / player.scale


def evaluate(
    player: Player, xu: Array, xl: Array, active: Array, meter: Meter
) -> tuple[Array, Meter]:
    """Values at a batch of points. The leading axes of `xu`, `xl` and `active` broadcast."""
    batch = jnp.broadcast_shapes(xu.shape[:-1], xl.shape[:-1], active.shape)
    points = tuple(
        jnp.broadcast_to(x, (*batch, x.shape[-1])).reshape(-1, x.shape[-1])
        for x in decoded(player, xu, xl)
    )
    active = jnp.broadcast_to(active, batch).ravel()
    (values,), meter = metered(player, Operation.VALUES, points, active, meter)
    return (values / player.scale).reshape(*batch, -1), meter


def measure(task: Task, stream: Array, meter: Meter) -> tuple[Frame, Meter]:
    """Scale each function by its median change between random points, so units do not matter."""
    n, m = task.upper.dim, task.lower.dim
    draw = randomness.uniform(stream, (2, SCALE_PAIRS, n + m))
    xu, xl = draw[..., :n], draw[..., n:]
    scales = []
    for player in task:
        # What the follower cannot influence says nothing about the size of its own problem.
        at = xu[:1] if player.level == LOWER else xu
        values, meter = evaluate(player, at, xl, jnp.ones((), bool), meter)
        change = _median(jnp.abs(values[0] - values[1]))
        scale = jnp.where(change > 0, change, jnp.max(jnp.abs(finite(values)), axis=(0, 1)))
        scales.append(_power_of_two(jnp.where(scale > tolerances.NIL(), scale, 1)))
    return task.frame._replace(scales=(scales[0], scales[1])), meter


def _median(changes: Array) -> Array:
    """Of the positive, finite entries of each column; 0 if there are none."""
    changes = finite(changes)
    at_least = jnp.sum(changes[:, None] >= changes, axis=0)
    return jnp.max(jnp.where(2 * at_least > jnp.sum(changes > 0, axis=0), changes, 0), axis=0)


def _power_of_two(x: Array) -> Array:
    """Scaling by a power of two is exact, so the user's own values can be recovered."""
    bits = lax.bitcast_convert_type(x, jnp.result_type(int))
    return lax.bitcast_convert_type(bits & -(1 << jnp.finfo(x.dtype).nmant), x.dtype)
