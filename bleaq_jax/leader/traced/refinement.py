"""Refiners: descents on F(xu, Ψ(xu)) from the elite and other good members, a step a generation.

Ψ is smooth in pieces, and optima tend to sit where two pieces meet or where the follower's
feasible set ends. When a step fails after crossing into another piece, that fence becomes a wall
that the next steps slide along. Before a refiner ends, it tries a short step through each wall.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.follower.traced.response import Response
from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader.traced.bookkeeping import Pair
from bleaq_jax.leader.traced.reduced import Reduced
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import choose, largest, once
from bleaq_jax.numerics.traced import descent as local
from bleaq_jax.numerics.traced.dense import Dense
from bleaq_jax.numerics.traced.descent_types import Fences, Setting
from bleaq_jax.numerics.traced.limited import Limited
from bleaq_jax.numerics.traced.ranking import is_feasible

DENSE_UP_TO = 128  # leader variables; its model is cheap beside a follower solve


class Refiner(NamedTuple):
    descent: local.Descent
    pair: Pair  # at the descent's point
    reduced: Reduced  # there too
    walls: Array  # (fences,): those that steps must respect
    untried: Array  # (fences,): binding walls that no step has tried to pass
    passing: Array  # (fences,): the wall that this step tries to pass, if any
    standoff: Array  # extra distance to keep from walls that have turned out to be curved
    waiting: Array  # has no trial this generation, only a plan to make
    age: Array
    running: Array
    best: Array  # the best fitness on its way, its seed's included

    @property
    def standing(self) -> Pair:
        return self.pair._replace(score=self.best)


def setting_of(task: Task) -> Setting:
    exact = task.upper.exact and task.lower.exact
    is_equality = np.concatenate([[False], task.upper.is_equality])
    tolerance, level = tolerances.LEAST_STEP(exact), tolerances.SMOOTH_OPTIMUM(exact)
    for player in task:
        tolerance, level = player.coarsened(tolerance, 2 / 3), player.coarsened(level, 1 / 3)
    setting = Setting(task.upper.box, is_equality, tolerance, level, task.lower.noise / 100, exact)
    return setting if exact else setting._replace(blur=task.upper.blur)


def start(task: Task, pair: Pair, reduced: Reduced) -> Refiner:
    """A refiner for one member. `reduced` only gives shapes: the first trial replaces it."""
    kind = Dense if task.upper.dim <= DENSE_UP_TO else Limited
    fences, rows = reduced.fences.offset.size, 1 + task.upper.constraints
    yes, none = jnp.ones((), bool), jnp.zeros(fences, bool)
    descent = local.begin(kind, pair.xu, kind.identity(pair.xu.size), yes, rows, fences)
    return Refiner(
        descent,
        pair,
        reduced,
        none,
        none,
        none,
        jnp.zeros(()),
        ~yes,
        descent.moves,
        yes,
        pair.score,
    )


def trials(task: Task, refiners: Refiner) -> Array:
    return jax.vmap(partial(local.trial, setting_of(task)))(refiners.descent)


def needs_slope(task: Task, refiner: Refiner, response: Response) -> Array:
    """Whether `advance` has any use for the hypergradient at a trial with this response."""
    descent, values = refiner.descent, jnp.insert(response.upper, 1, 0)
    anchored = (descent.point.values[1] == 0) & (descent.moves > 0)
    wanted = local.needs_slope(setting_of(task), descent, values)
    return ~anchored | (wanted & (response.violation == 0))


def _safety(task: Task) -> Array:
    """How far inside each row to aim. A descent stops within rounding of it, which may be more
    than a row in huge units is allowed."""
    rounding, upper = tolerances.ROUNDING(), task.upper
    strict = (upper.allowance() < jnp.minimum(4 * rounding, upper.feasibility)) & ~upper.is_equality
    return jnp.pad(2 * rounding * strict, (2, 0))


def advance(
    task: Task, refiner: Refiner, pair: Pair, reduced: Reduced, elite: Array
) -> tuple[Refiner, Array]:
    """Tell one refiner the outcome of its trial. Also returns whether it ended at a smooth optimum.

    `elite` is the best fitness so far; a refiner far behind it need not converge fully.
    """
    setting, old, point = setting_of(task), refiner.descent, reduced.point
    # A refiner whose follower has no answer heads for one, and after that never gives it up.
    had_answer, has_answer = old.point.values[1] == 0, point.values[1] == 0
    lost, found = had_answer & ~has_answer & (old.moves > 0), ~had_answer & has_answer
    point = point._replace(values=jnp.where(lost, jnp.inf, point.values + _safety(task)))
    old = old._replace(moves=jnp.where(found, 0, old.moves))
    descent, accepted, changed = local.observe(setting, old, point, 30 * setting.tolerance)
    descent, accepted = choose(refiner.waiting, old, descent), accepted & ~refiner.waiting
    failed = ~accepted & ~refiner.waiting & (descent.short == 0)
    pair, reduced = choose(accepted, (pair, reduced), (refiner.pair, refiner.reduced))

    step, fences, was_passing = point.x - old.point.x, reduced.fences, jnp.any(refiner.passing)
    crossed = (fences.offset + fences.normal @ step > 0) & ~refiner.walls
    blocked = failed & jnp.any(crossed) & (lost | (old.trials > 0) | was_passing)
    accepted, failed, blocked, lost = once((accepted, failed, blocked, lost))
    walls = (refiner.walls | (crossed & blocked)) & ~(refiner.passing & accepted)
    passing = refiner.passing & (refiner.waiting | blocked)
    curved = lost & failed & ~blocked & ~was_passing & jnp.any(old.plan.binding)
    curved &= (refiner.standoff < step @ step / 4) & (largest(step) > 1e2 * setting.tolerance)
    standoff = jnp.where(curved, step @ step, jnp.where(accepted, 0.05, 1) * refiner.standoff)
    # Stop just short of a wall, so that the follower stays in the piece that the model knows.
    offset = fences.offset * (1 - setting.level / 10) + setting.tolerance / 4 + standoff
    offset = jnp.where(passing, fences.offset - setting.level, jnp.where(walls, offset, -1))
    barriers = Fences(offset, jnp.where(walls[:, None], fences.normal, 0))
    anew = changed | blocked | curved | was_passing | refiner.waiting
    descent, barriers = once((descent, barriers))
    descent = local.replan(setting, descent, anew & refiner.running, barriers)

    behind = jnp.where(is_feasible(pair.score), pair.score - elite, 0)
    # Sampled responses blur F, and a step that promises less than that can only fail again.
    blur = jnp.where(failed & (not task.lower.exact), 3 * task.lower.noise, 0)
    promise = -descent.length * descent.plan.slope
    hopeless = (promise < jnp.maximum(1e-4 * behind, blur)) & (descent.moves > 2)
    stop = local.stalled(setting, descent) | (hopeless & ~jnp.any(passing))
    stop, hopeless = once((stop, hopeless))
    progressed = accepted & (was_passing | (largest(step) > setting.level))
    untried = (refiner.untried | progressed) & ~passing
    candidates = untried & descent.plan.binding
    waiting = stop & jnp.any(candidates)
    passing = jnp.where(waiting, candidates & (jnp.cumsum(candidates) == 1), passing)
    certain = local.is_smooth(setting, descent) & reduced.smooth & (descent.trials < 3)
    descent, ended = local.conclude(
        setting, descent._replace(restarted=descent.restarted | hopeless), stop & ~waiting
    )
    lifetime = jnp.where(behind > task.material, 1, 4) * min(30 + 5 * task.upper.dim, 150)
    running = ~ended & (refiner.age < lifetime)
    new = Refiner(
        descent,
        pair,
        reduced,
        walls,
        untried,
        passing,
        standoff,
        waiting,
        refiner.age + 1,
        running,
        jnp.minimum(refiner.best, pair.score),
    )
    return choose(refiner.running, new, refiner), refiner.running & ended & certain
