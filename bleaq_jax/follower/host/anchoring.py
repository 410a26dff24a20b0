"""An exact follower's answer to one `xu`, with what its derivative needs."""

import numpy as np

from bleaq_jax.follower.host.exact import Exact
from bleaq_jax.follower.host.interface import NotConvex, row
from bleaq_jax.follower.traced.slopes import Anchor
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.simplex import Outcome


def exactly(follower: Exact, xu: np.ndarray, start: np.ndarray | None) -> tuple[np.ndarray, Anchor]:
    system, layout, rng = follower.system, follower.system.layout, np.random.default_rng(0)
    near = None
    if start is not None:
        z = system.sample.copy()
        z[system.y] = np.clip(
            start / system.units[system.y], system.low[system.y], system.high[system.y]
        )
        near = row(follower.answers_at(z[None]), 0)
    answer, _ = follower.certified(row(follower.respond(xu[None], near, rng), 0), rng)
    if answer.outcome == Outcome.GAVE_UP:
        raise NotConvex  # so that the general search takes over
    z, found = answer.z, 1.0 if answer.outcome == Outcome.OPTIMAL else np.nan
    slope, own = system.terms(z[None])[0, system.gradient][: layout.m], answer.multipliers.size
    y, low, high = (part[system.y] for part in (z, system.low, system.high))
    beside = 2 * tolerances.SOLVED  # Newton's method stays off a bound where a slope is infinite
    side = 1.0 * ((y >= high - beside) & (slope < -tolerances.ACTIVE)) - (
        ((y <= low + beside) & (slope > tolerances.ACTIVE)) | (low == high)
    )
    held = ((z[layout.multipliers] > tolerances.ACTIVE) | system.is_equality)[:own]
    weights = np.append(1 / system.scales[0], held / system.scales[system.constraints][:own])
    return found * answer.xl, Anchor(
        (side == 0) * system.units[system.y], side, weights, np.array(found)
    )
