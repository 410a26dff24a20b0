"""One descent, as a state that is told the value of each trial point.

The caller evaluates `trial`, so a whole batch of descents shares one call of the function, and
the leader can spend a generation on each value. The line search brackets a weak Wolfe point, with
which BFGS also converges at kinks (Lewis and Overton, 2013).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import choose, eps, finite, largest, once
from bleaq_jax.numerics.traced.dense import Dense
from bleaq_jax.numerics.traced.descent_types import Fences, Plan, Point, Setting
from bleaq_jax.numerics.traced.limited import Limited
from bleaq_jax.numerics.traced.ranking import excess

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
    new, old = (descent.model.merit(setting, v) for v in (values, descent.point.values))
    return (descent.moves == 0) | (new < old + setting.blur) | (descent.trials >= KINK_TRIALS)


def observe(
    setting: Setting,
    descent: Descent,
    new: Point,
    least_step: Array | float,
    probes_leaps: Array | bool = False,
) -> tuple[Descent, Array, Array]:
    """Accept the trial point or pick another length. Also returns `accepted`, and whether the
    model has changed, in which case the caller must `replan`.

    The first step is at least `least_step` long: a gradient can be tiny far from a flat minimum.
    If `probes_leaps`, so is the step after a leap, whose curvature may not hold where it landed.
    """
    old, model, plan = descent.point, descent.model, descent.plan
    first, seen = descent.moves == 0, _compare(setting, descent, new)
    lower = _decreases(setting, descent, seen) & seen.valid
    accepted = first | (lower & ~_is_timid(descent, seen))
    accepted, kinked = once((accepted, ~lower & _meets_a_kink(setting, descent, seen)))

    change = seen.change - _cross_terms(plan, old, new) if setting.is_equality.size else seen.change
    learnt = model.learn(seen.step, change, -descent.length * plan.residual, descent.cold)
    learnt = choose((accepted | kinked) & ~first, learnt, model)
    leapt = probes_leaps & accepted & (largest(seen.step) > setting.level)
    stretch = _stretch(descent, largest(learnt.apply(new.jacobian[0])), leapt, least_step)
    # With exact gradients, every variable may have a kink to learn before a step succeeds.
    idle = descent.idle + accepted + kinked / (1 + setting.exact * seen.step.size / PATIENCE)
    progressed = accepted & (first | _progresses(setting, descent, new, seen))
    observed = _bracket(descent, lower, seen)._replace(
        point=choose(accepted, new, old),
        model=learnt._replace(metric=learnt.metric * stretch),
        trials=descent.trials + 1,
        moves=descent.moves + accepted,
        idle=jnp.where(progressed, 0, idle),
    )
    return observed, accepted, accepted | kinked


class _Comparison(NamedTuple):
    """A trial beside the descent's point."""

    valid: Array
    step: Array
    change: Array  # in the gradient
    bend: Array  # in the slope along the step
    rise: Array  # in merit
    predicted: Array  # rise
    noise: Array  # of a rise


def _compare(setting: Setting, descent: Descent, new: Point) -> _Comparison:
    old, model, plan = descent.point, descent.model, descent.plan
    step = new.x - old.x
    change = model.gradient(setting, plan, new) - model.gradient(setting, plan, old)
    rise = model.merit(setting, new.values) - model.merit(setting, old.values)
    noise = setting.noise + 16 * eps() * (jnp.abs(old.values[0]) + model.rounding())
    noise += setting.blur
    valid, predicted = jnp.all(jnp.isfinite(new.values)), descent.length * plan.slope
    return _Comparison(valid, step, change, step @ change, rise, predicted, noise)


def _cross_terms(plan: Plan, old: Point, new: Point) -> Array:
    """The change in gradient that a step along the constraints causes across them.

    It has no bearing on convergence (Boggs, Tolle and Wang, 1982), and where it is large, as on a
    cone, only a singular matrix can match it and stay positive.
    """
    step, normals = new.x - old.x, old.jacobian[1:]
    squares = jnp.sum(normals**2, axis=1) + tolerances.NIL()
    growth = jnp.sum((new.jacobian[1:] - normals) * normals, axis=1) / squares
    across = (normals @ step) ** 2 / squares / (step @ step + tolerances.NIL())
    return (plan.multipliers * growth * (1 - across)) @ normals


def _decreases(setting: Setting, descent: Descent, seen: _Comparison) -> Array:
    """Armijo's test. Where values drown in rounding or noise, good gradients still tell."""
    enough = seen.rise <= ARMIJO * jnp.minimum(seen.predicted, 0)
    if setting.exact:
        drowned = jnp.abs(seen.rise) <= seen.noise
    else:
        enough &= seen.rise < -2 * eps() * jnp.abs(descent.point.values[0])
        drowned = jnp.abs(seen.rise) < setting.blur
    return jnp.where(drowned, seen.bend <= 1.8 * jnp.abs(seen.predicted), enough)


def _is_timid(descent: Descent, seen: _Comparison) -> Array:
    """Wolfe's test: a longer step is known to fail, and this one teaches no curvature."""
    straight = seen.bend < -WOLFE * seen.predicted
    return straight & (descent.long < 2) & (descent.trials < BISECTIONS)


def _meets_a_kink(setting: Setting, descent: Descent, seen: _Comparison) -> Array:
    """Uphill however short the step. Learning the kink's curvature turns the next step along it."""
    repeated = (descent.trials >= KINK_TRIALS) & (descent.short == 0)
    return seen.valid & repeated & (seen.bend > -seen.predicted) & ~is_smooth(setting, descent)


def _bracket(descent: Descent, lower: Array, seen: _Comparison) -> Descent:
    """Bisect between lengths that are too short and too long, or else go back along a parabola."""
    short = jnp.where(lower, descent.length, descent.short)
    long = jnp.where(lower, descent.long, descent.length)
    parabola = jnp.clip(finite(seen.predicted / (2 * (seen.predicted - seen.rise))), 0.1, 0.5)
    length = jnp.where(short > 0, (short + long) / 2, parabola * descent.length)
    return descent._replace(length=length, short=short, long=long)


def _stretch(descent: Descent, reach: Array, leapt: Array, least_step: Array | float) -> Array:
    """The factor on the inverse Hessian that brings a first step's `reach` within its limits."""
    first = descent.moves == 0
    probing, reach = first | (leapt & (reach > 0)), reach + tolerances.NIL()
    wanted = jnp.where(first & descent.cold, jnp.minimum(reach, FIRST_STEP), reach)
    stretch = jnp.where(probing, jnp.maximum(wanted, least_step) / reach, 1)
    return jnp.minimum(stretch, tolerances.MOST_STRETCH())


def _progresses(setting: Setting, descent: Descent, new: Point, seen: _Comparison) -> Array:
    old = descent.point
    # While infeasible, progress is judged against the penalty that remains.
    remaining = descent.model.merit(setting, new.values) - new.values[0]
    if setting.exact:  # steps that are still growing towards a flat minimum
        growing = (jnp.abs(seen.bend) < -0.3 * seen.predicted) & (descent.trials == 0)
        # Where constraints balance the gradient, what is left of it may be rounding.
        real = largest(descent.plan.residual) > tolerances.PIVOT() * largest(old.jacobian[0])
        subtle = growing & real
    else:  # values near zero are finer than the noise
        subtle = -seen.rise > 0.1 * jnp.abs(old.values[0]) + setting.blur
    plain = -seen.rise > jnp.maximum(seen.noise, 1e-3 * remaining)
    return plain | (subtle & (remaining <= seen.noise))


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
    tolerance = jnp.where(broken > tolerances.ROUNDING(), 4 * eps(), setting.tolerance)
    vanished = size <= tolerance
    if not setting.exact:
        flat = -descent.length * plan.slope <= 2 * eps() * jnp.abs(point.values[0])
        vanished |= flat & (broken <= tolerances.ROUNDING())
    vanished &= descent.model.settled(setting, point) | (descent.trials > 0)
    return vanished | (descent.idle >= PATIENCE) | ~jnp.all(jnp.isfinite(point.values))


def is_smooth(setting: Setting, descent: Descent) -> Array:
    return largest(descent.plan.residual) <= setting.level


def conclude(setting: Setting, descent: Descent, stop: Array) -> tuple[Descent, Array]:
    """End a descent that has to `stop`, unless stale curvature may be to blame: then begin anew."""
    point = descent.point
    feasible = (
        largest(excess(point.values[1:], setting.is_equality)) <= tolerances.NEARLY_FEASIBLE()
    )
    hopeful = (
        (feasible | ~descent.cold)
        & jnp.isfinite(point.values[0])
        & (~descent.cold | (descent.moves > 1))
    )
    again = stop & hopeful & ~descent.restarted & ~is_smooth(setting, descent)
    return choose(again, anew(descent), descent), stop & ~again


def anew(descent: Descent) -> Descent:
    """At the same point, without what it has learnt."""
    point, plan, model, yes = descent.point, descent.plan, descent.model, jnp.ones((), bool)
    fresh = begin(type(model), point.x, model.metric, yes, plan.multipliers.size, plan.binding.size)
    return fresh._replace(point=point, restarted=yes)
