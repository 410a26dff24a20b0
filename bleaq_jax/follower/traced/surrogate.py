"""Local follower solves: descents on quadratic surrogates, one for each lane of a batch."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions.derivatives import linearise, mend
from bleaq_jax.functions.evaluation import Meter
from bleaq_jax.functions.scaling import SPREAD, Player, Task
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import choose, eps, finite, largest
from bleaq_jax.numerics.traced import descent as local
from bleaq_jax.numerics.traced.dense import Dense
from bleaq_jax.numerics.traced.descent_types import Point, Setting
from bleaq_jax.numerics.traced.limited import MEMORY, Limited
from bleaq_jax.numerics.traced.loops import in_blocks

DENSE_UP_TO = 32  # variables; beyond, a full quadratic costs more than it saves
DENSE_CONSTRAINED_UP_TO = 128  # with more constraints than a low-rank model can learn
FAINT = 2.0**-10  # a constraint with a smaller gradient is judged by its distance
CLOSE, HOMING = 3e-3, 0.1  # of the box; and the share of that distance which a step would leave


class Start(NamedTuple):
    """Lanes along the first axis."""

    xl: Array
    metric: Array  # the inverse Hessian to start with, unless `cold`
    cold: Array
    multipliers: Any = None  # a guess, for a convex follower


class Aim(NamedTuple):
    """What to minimise: f + tilt * F, under the follower's constraints and perhaps the leader's."""

    tilt: Array  # (lanes,)
    comply: Array
    relaxed: Array  # drop the follower's constraints
    tolerance: Array
    least_step: Array
    inset: Array  # how far to stay from the bounds
    probes_leaps: Array  # take such a step before ending, too
    awaited: Array  # (lanes,): those that the batch waits for, beyond twice the median descent
    moves: Array  # if not, only evaluate the start
    known: Any = None  # (lanes, m): a minimum that need not be found again, or NaN


class Solved(NamedTuple):
    """Lanes along the first axis."""

    xl: Array
    values: Array  # (lanes, 1 + constraints) of the follower, if there was no tilt
    multipliers: Array  # (lanes, constraints)
    metric: Array
    slope: Array  # the largest entry of the objective's gradient
    distance: Array  # from the constraints that it breaks, to first order
    converged: Array  # ended by itself, not at the iteration limit
    smooth: Array  # and at a stationary point, not at a kink
    unbounded: Array


def model_kind(player: Player) -> type[Dense] | type[Limited]:
    dense = player.dim <= (DENSE_CONSTRAINED_UP_TO if player.constraints > MEMORY else DENSE_UP_TO)
    return Dense if dense else Limited


def stationary_level(player: Player) -> Array | float:
    """A gradient this small, in scaled units, is zero within the method's accuracy."""
    return player.coarsened(tolerances.STATIONARY(player.exact), 1 / 3)


def runaway_at(xu: Array) -> Array:
    """How far out a descent is given up."""
    return tolerances.RUNAWAY * (1 + largest(xu)) ** 2


def descend(
    task: Task, xu: Array, start: Start, aim: Aim, active: Array, meter: Meter
) -> tuple[Solved, Meter]:
    """Descend from `start` in the `active` lanes, until the slowest that is awaited ends."""
    upper, lower = task
    kind, count = model_kind(lower), lower.constraints
    is_equality = np.concatenate([lower.is_equality, upper.is_equality])
    level = stationary_level(lower)
    box = lower.box.inset(aim.inset) if count else lower.box
    setting = Setting(box, is_equality, aim.tolerance, level, 16 * eps(), lower.exact, task.block)
    setting = setting._replace(blur=SPREAD * lower.grain)
    limit = jnp.where(aim.moves, 150 + 25 * min(lower.dim, 30) if kind is Dense else 2000, 1)
    runaway = runaway_at(xu)

    @jax.vmap
    def advance(
        descent: local.Descent, point: Point, zoom: Array, running: Array, runaway: Array
    ) -> tuple[local.Descent, Array, Array]:
        # A line search compares values on one scale: that of the point from which it began.
        seen = _zoomed(point, zoom)
        new, moved, changed = local.observe(
            setting, descent, seen, aim.least_step, aim.probes_leaps
        )
        if count:
            zoom = jnp.where(moved & running, _zoom(point, count), zoom)
            new = new._replace(point=choose(moved, _zoomed(point, zoom), new.point))
        new = local.replan(setting, new, changed & running)
        ended = local.stalled(setting, new)
        if count:  # curvature that was learnt on the way into a tip does not hold on the way out
            again = ended & (aim.inset > 0) & ~new.restarted
            new, ended = choose(again, local.anew(new), new), ended & ~again
        ended |= box.escape(new.point.x) > runaway
        return choose(running, new, descent), zoom, running & ~ended

    def iterate(carry: tuple) -> tuple:
        descents, running, meter, iteration, typical, zoom = carry
        paused = running & ~unfinished(carry) if task.block > 1 else False
        running ^= paused
        typical += 2 * jnp.sum(running) > jnp.sum(active)
        xl = jax.vmap(partial(local.trial, setting))(descents)

        def needed(values: Array) -> Array:
            return jax.vmap(partial(local.needs_slope, setting))(descents, values * zoom)

        point, meter = _observe(task, xu, xl, aim, running, needed, meter)
        descents, zoom, still = advance(descents, point, zoom, running, runaway)
        if aim.known is not None:
            still &= ~_is_homing(descents, aim.known)
        return descents, still | paused, meter, iteration + 1, typical, zoom

    def unfinished(carry: tuple) -> Array:
        _, running, meter, iteration, typical, _ = carry
        wanted = running & (aim.awaited | (iteration < 2 * typical + 10))
        return jnp.any(wanted) & (iteration < limit) & ~meter.refused

    descents = jax.vmap(partial(local.begin, kind, rows=is_equality.size))(*start[:3])
    first = descents, active, meter, 0, jnp.zeros((), int), jnp.ones_like(descents.point.values)
    descents, running, meter, *_, zoom = in_blocks(unfinished, iterate, first, task.block)
    values, jacobian, zoom = (part[:, : 1 + count] for part in (*descents.point[1:], zoom))
    solved = Solved(
        xl=descents.point.x,
        values=values / zoom,
        multipliers=descents.plan.multipliers[:, :count] * zoom[:, 1:],
        slope=largest(jacobian[:, 0]),
        distance=largest(jnp.where(zoom[:, 1:] > 1, lower.excess(values), 0)),
        metric=descents.model.metric,
        converged=~running if aim.known is None else ~running & ~_is_homing(descents, aim.known),
        smooth=local.is_smooth(setting, descents) & jnp.all(zoom == 1, axis=1),
        unbounded=box.escape(descents.point.x) > runaway,
    )
    return solved, meter


def _is_homing(descents: local.Descent, known: Array) -> Array:
    """Which are close to the `known` minimum, with a model whose own minimum is much closer."""
    apart = descents.point.x - known
    ahead = largest(apart + descents.plan.direction)
    return (largest(apart) < CLOSE) & (ahead < HOMING * largest(apart))


def _zoom(point: Point, count: int) -> Array:
    """For each of the follower's `count` constraints whose gradient is faint, a factor that turns
    its value into a distance.

    Within a tolerance on its value, `xl**2 <= 0` would allow an `xl` of that tolerance's root.
    """
    slopes, row = largest(point.jacobian), np.arange(point.values.size)
    faint = (slopes > 0) & (slopes < FAINT) & (jnp.abs(point.values) < slopes)
    return jnp.where(faint & (row > 0) & (row <= count), 1 / slopes, 1)


def _zoomed(point: Point, zoom: Array) -> Point:
    return Point(point.x, point.values * zoom, point.jacobian * zoom[:, None])


def _observe(
    task: Task,
    xu: Array,
    xl: Array,
    aim: Aim,
    running: Array,
    needs_slope: Callable[[Array], Array],
    meter: Meter,
) -> tuple[Point, Meter]:
    def needed(values: Array) -> Array:
        # The follower's values alone decide only when it pursues its own problem.
        padded = jnp.pad(values, ((0, 0), (0, task.upper.constraints)))
        return needs_slope(padded) | aim.comply | aim.relaxed

    values, jacobian, meter = linearise(task.lower, xu, xl, running, meter, needed=needed)
    if task.lower.exact and task.lower.fragile and model_kind(task.lower) is Dense:
        jacobian, meter = mend(task.lower, xu, xl, values, jacobian, running, meter)
    leader, slopes, meter = linearise(task.upper, xu, xl, running & aim.comply, meter)
    jacobian, slopes = finite(jacobian), finite(slopes)
    dropped = aim.relaxed & (jnp.arange(values.shape[1]) > 0)
    values, jacobian = jnp.where(dropped, 0, values), jnp.where(dropped[:, None], 0, jacobian)
    # A leader's constraint that no answer of the follower can change is no guide to it.
    used = aim.comply & ((largest(slopes) > 0) | (jnp.arange(leader.shape[1]) == 0))
    leader = jnp.where(used, leader, 0)

    def combine(own: Array, other: Array, tilt: Array) -> Array:
        return jnp.concatenate([own[:1] + tilt * other[:1], own[1:], other[1:]])

    merged = (jax.vmap(combine)(*pair, aim.tilt) for pair in ((values, leader), (jacobian, slopes)))
    return Point(xl, *merged), meter
