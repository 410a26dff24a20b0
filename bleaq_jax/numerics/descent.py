"""One descent, as a state that is told the value of each trial point.

The caller evaluates `trial`, so a whole batch of descents shares one call of the function, and
the leader can spend a generation on each value. The line search brackets a weak Wolfe point, with
which BFGS also converges at kinks (Lewis and Overton, 2013).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.numerics.arrays import choose, eps, finite, largest, once
from bleaq_jax.numerics.dense import Dense
from bleaq_jax.numerics.descent_types import Fences, Plan, Point, Setting
from bleaq_jax.numerics.limited import Limited
from bleaq_jax.numerics.ranking import excess

FIRST_STEP = 0.25  # of the box, for a descent that knows no curvature yet
ARMIJO = 1e-4  # the share of the predicted decrease that a step must deliver
WOLFE = 0.1  # the share by which the slope must flatten for a step to teach curvature
BISECTIONS = 6  # how long to look for that, before taking any decrease
KINK_TRIALS = 2  # failed steps in one direction before a kink is suspected
PATIENCE = 6  # steps without progress


class Descent(NamedTuple):
    point: Point  # the best so far
    model: Any  # Dense or Limited
    plan: Plan
    length: Array  # of the next trial, as a share of the planned direction
    short: Array  # a length known to be too short
    long: Array  # and one known to be too long
    trials: Array  # in this line search
    moves: Array  # accepted trials; the first is the start itself
    idle: Array  # moves since the last progress
    least_residual: Array
    cold: Array  # started without curvature
    restarted: Array


def begin(
    kind: type[Dense] | type[Limited],
    x: Array,
    metric: Array,
    cold: Array,
    rows: int,
    fences: int = 0,
) -> Descent:
    """A descent whose first trial is `x`. Unless `cold`, it starts with the curvature `metric`."""
    zero, count, no = jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool)
    point = Point(x, jnp.full(1 + rows, jnp.inf, float), jnp.zeros((1 + rows, x.size)))
    plan = Plan(
        jnp.zeros_like(x), zero, jnp.zeros_like(x), jnp.zeros(rows), jnp.zeros(fences, bool)
    )
    model = kind.start(jnp.where(cold, kind.identity(x.size), metric), rows)
    far = zero + jnp.inf
    return Descent(point, model, plan, zero + 1, zero, far, count, count, zero, far, cold, no)


def trial(setting: Setting, descent: Descent) -> Array:
    return setting.box.clip(descent.point.x + descent.length * descent.plan.direction)


def needs_slope(setting: Setting, descent: Descent, values: Array) -> Array:
    """Whether `observe` has any use for the sampled Jacobian of a trial with these values."""
    merits = (descent.model.merit(setting, v) for v in (values, descent.point.values))
    return (descent.moves == 0) | jnp.less(*merits) | (descent.trials >= KINK_TRIALS)


def observe(
    setting: Setting,
    descent: Descent,
    new: Point,
    least_step: Array | float,
    wary: Array | bool = False,
) -> tuple[Descent, Array, Array]:
    """Accept the trial point or pick another length. Also returns `accepted`, and whether the
    model has changed, in which case the caller must `replan`.

    The first step is at least `least_step` long: a gradient can be tiny far from a flat minimum.
    If `wary`, so is the step after a leap, whose curvature may not hold where it landed.
    """
    old, model, plan, length = descent.point, descent.model, descent.plan, descent.length
    first, valid = descent.moves == 0, jnp.all(jnp.isfinite(new.values))
    step, predicted = new.x - old.x, length * plan.slope
    change = model.gradient(setting, plan, new) - model.gradient(setting, plan, old)
    rise = model.merit(setting, new.values) - model.merit(setting, old.values)
    noise = setting.noise + 16 * eps() * (jnp.abs(old.values[0]) + model.rounding())
    bend = step @ change
    lower = rise <= ARMIJO * jnp.minimum(predicted, 0)
    if setting.exact:  # where values drown in rounding, the gradients still tell
        lower = jnp.where(jnp.abs(rise) <= noise, bend <= 1.8 * jnp.abs(predicted), lower)
    else:
        lower &= rise < -2 * eps() * jnp.abs(old.values[0])
    lower &= valid
    timid = (bend < -WOLFE * predicted) & (descent.long < 2) & (descent.trials < BISECTIONS)
    accepted = first | (lower & ~timid)
    # Uphill however short the step: a kink. Learning its curvature turns the next step along it.
    kinked = valid & ~lower & (descent.trials >= KINK_TRIALS) & (descent.short == 0)
    kinked &= bend > -predicted
    accepted, kinked = once((accepted, kinked & ~is_smooth(setting, descent)))

    short, long = jnp.where(lower, length, descent.short), jnp.where(lower, descent.long, length)
    parabola = jnp.clip(finite(predicted / (2 * (predicted - rise))), 0.1, 0.5)
    length = jnp.where(short > 0, (short + long) / 2, parabola * length)

    learnt = model.learn(step, change, -descent.length * plan.residual, descent.cold)
    learnt = choose((accepted | kinked) & ~first, learnt, model)
    reach = largest(learnt.apply(new.jacobian[0]))
    probing = first | (wary & accepted & (largest(step) > setting.level) & (reach > 0))
    reach += eps() ** 4
    wanted = jnp.where(first & descent.cold, jnp.minimum(reach, FIRST_STEP), reach)
    stretch = jnp.where(probing, jnp.maximum(wanted, least_step) / reach, 1)
    # While infeasible, progress is judged against the penalty that remains.
    remaining = model.merit(setting, new.values) - new.values[0]
    progress = first | (-rise > jnp.maximum(noise, 1e-3 * remaining))
    if setting.exact:  # steps that are still growing towards a flat minimum
        growing = (jnp.abs(bend) < -0.3 * predicted) & (descent.trials == 0)
        # Where constraints balance the gradient, what is left of it may be rounding.
        real = largest(plan.residual) > eps() ** 0.7 * largest(old.jacobian[0])
        progress |= growing & real & (remaining <= noise)
    else:  # values near zero are finer than the noise
        progress |= (-rise > 0.1 * jnp.abs(old.values[0])) & (remaining <= noise)
    # With exact gradients, every variable may have a kink to learn before a step succeeds.
    idle = descent.idle + accepted + kinked / (1 + setting.exact * step.size / PATIENCE)
    observed = descent._replace(
        point=choose(accepted, new, old),
        model=learnt._replace(metric=learnt.metric * jnp.minimum(stretch, eps() ** -2)),
        length=length,
        short=short,
        long=long,
        trials=descent.trials + 1,
        moves=descent.moves + accepted,
        idle=jnp.where(accepted & progress, 0, idle),
    )
    return observed, accepted, accepted | kinked


def replan(
    setting: Setting, descent: Descent, wanted: Array, fences: Fences | None = None
) -> Descent:
    """Minimise the model at the current point and start a new line search, if `wanted`."""
    point = descent.point
    fences = fences or Fences(jnp.zeros(0), jnp.zeros((0, point.x.size)))
    model, plan = descent.model.plan(setting, point, fences, wanted)
    residual, zero = largest(plan.residual), jnp.zeros(())
    sharper = (residual < 0.9 * descent.least_residual) & setting.exact
    planned = descent._replace(
        model=model,
        plan=plan,
        length=zero + 1,
        short=zero,
        long=zero + jnp.inf,
        trials=jnp.zeros((), int),
        idle=jnp.where(sharper, 0, descent.idle),
        least_residual=jnp.where(sharper, residual, descent.least_residual),
    )
    return choose(wanted, planned, descent)


def stalled(setting: Setting, descent: Descent) -> Array:
    point, plan = descent.point, descent.plan
    size = descent.length * largest(plan.direction / jnp.maximum(1, jnp.abs(point.x)))
    broken = largest(excess(point.values[1:], setting.is_equality))
    # Constraints have to hold more tightly than a minimum can be located from values alone.
    tolerance = jnp.where(broken > eps() ** 0.85, 4 * eps(), setting.tolerance)
    vanished = size <= tolerance
    if not setting.exact:
        flat = -descent.length * plan.slope <= 2 * eps() * jnp.abs(point.values[0])
        vanished |= flat & (broken <= eps() ** 0.85)
    vanished &= descent.model.settled(setting, point) | (descent.trials > 0)
    return vanished | (descent.idle >= PATIENCE) | ~jnp.all(jnp.isfinite(point.values))


def is_smooth(setting: Setting, descent: Descent) -> Array:
    return largest(descent.plan.residual) <= setting.level


def conclude(setting: Setting, descent: Descent, stop: Array) -> tuple[Descent, Array]:
    """End a descent that has to `stop`, unless stale curvature may be to blame: then begin anew."""
    point = descent.point
    feasible = largest(excess(point.values[1:], setting.is_equality)) <= eps() ** 0.4
    hopeful = (
        (feasible | ~descent.cold)
        & jnp.isfinite(point.values[0])
        & (~descent.cold | (descent.moves > 1))
    )
    again = stop & hopeful & ~descent.restarted & ~is_smooth(setting, descent)
    yes, shape = jnp.ones((), bool), (descent.plan.multipliers.size, descent.plan.binding.size)
    fresh = begin(type(descent.model), point.x, descent.model.metric, yes, *shape)
    return choose(again, fresh._replace(point=point, restarted=yes), descent), stop & ~again
