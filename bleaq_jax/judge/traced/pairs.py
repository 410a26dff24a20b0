"""The verdict on a pair that came from anywhere: that of a run, with the user's tolerance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bleaq_jax.functions.evaluation import new_meter, outputs
from bleaq_jax.functions.scaling import Player, Task
from bleaq_jax.judge.claims import Judged
from bleaq_jax.judge.traced.sight import is_blind
from bleaq_jax.judge.traced.verdict import upholds
from bleaq_jax.numerics.arrays import eps, finite, largest
from bleaq_jax.numerics.box import Box
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import is_feasible

SAMPLES = 4  # points that measure how much f varies where two answers differ


class Pair(NamedTuple):
    """Each list has the leader's, then the follower's, in the user's units."""

    inside: list[Array]  # the nearest variables that are allowed
    outside: list[Array]  # how far those given lie from them
    within: list[Array]  # whether that is excused


class Rival(NamedTuple):
    """The best that a search found for the follower, in the solver's units."""

    xl: Array
    cost: Array
    blind: Array  # the tolerances are too wide to judge it
    unbounded: Array


def within(boxes: tuple[Box, Box], given: tuple[Array, Array], tolerance: Array) -> Pair:
    pair = Pair([], [], [])
    for box, x in zip(boxes, given, strict=True):
        inside = jnp.where(jnp.isfinite(x), jnp.clip(x, box.low, box.high), box.origin)
        size = jnp.where(box.width > 0, jnp.minimum(box.width, 1), 1)
        pair.inside.append(inside)
        pair.outside.append(jnp.abs(x - inside))
        pair.within.append(jnp.all(pair.outside[-1] <= tolerance * size + 4 * eps() * abs(inside)))
    return pair


def judged(
    task: Task, pair: Pair, values: list[Array], rival: Rival, tolerance: Array, stream: Array
) -> Judged:
    """The levels have these scaled `values` at the pair."""
    cost, scale, xl = values[1][0], task.lower.scale[0], task.lower.box.encode(pair.inside[1])
    met, broken = list(pair.within), list(pair.outside)
    for player, own in zip(task, values, strict=True):
        broken.append(player.excess(own) * player.scale[1:])
        met[player.level] &= _meets(player, (0 * pair.inside[0], xl), own, tolerance, stream)

    gap = jnp.where(is_feasible(rival.cost), jnp.maximum(cost - rival.cost, 0), 0)
    gap = jnp.where(rival.unbounded | ~jnp.isfinite(cost), jnp.inf, gap)
    differing = _variation(task.lower, pair.inside[0], xl, rival, stream)
    granted = tolerance * jnp.minimum(differing, 1 / scale + jnp.abs(cost))
    stays = upholds(task, cost, rival.cost, jnp.isinf(gap), granted, differing)
    stays &= met[1] & ~rival.blind
    ok = stays & met[0] & jnp.all(jnp.isfinite(jnp.concatenate(values)))
    return Judged(ok, stays, largest(jnp.concatenate(broken)), gap * scale)


def _meets(
    player: Player, point: tuple[Array, Array], values: Array, tolerance: Array, stream: Array
) -> Array:
    if not player.constraints:
        return jnp.ones((), bool)
    scale, yes = player.scale[1:], jnp.ones(1, bool)
    excess = player.excess(values) * scale
    allowed = jnp.maximum(tolerance * jnp.minimum(scale, 1), player.allowance() * scale)
    lane = point[0][None], point[1][None]
    blind = is_blind(player, lane, values[None], yes, ~yes, stream, new_meter())[0][0]
    return jnp.all(excess <= allowed) & (~blind | jnp.all(excess <= tolerance))


def _variation(follower: Player, xu: Array, xl: Array, rival: Rival, stream: Array) -> Array:
    """The share of f's variation that the variables bring about in which two answers differ, in
    the proportions in which they do. A penalty that both pay has no part in it."""
    apart = jnp.abs(xl - rival.xl)
    draws = 2 * randomness.uniform(randomness.fork(stream, "apart"), (SAMPLES, xl.size)) - 1
    moves = jnp.vstack([draws, -draws]) * finite(apart / largest(apart))
    points = follower.box.decode(follower.box.clip(rival.xl + moves))
    costs = jax.lax.map(lambda point: outputs(follower, xu, point)[0], points)
    return jnp.minimum(largest(finite(costs - rival.cost)), 1)
