"""The noise floor of functions that have no derivatives, such as a simulator's printed output.

After Moré and Wild (2011): along a line that is short enough, a function is a polynomial of low
degree, and what is left over is noise. Their points are evenly spaced. These are not, since
rounding is no noise on even steps that match its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import Frame, Player, Task
from bleaq_jax.numerics.arrays import eps, finite
from bleaq_jax.numerics.traced import randomness

PLACES = np.array([-1, -0.7913, -0.4142, -0.1771, 0.0959, 0.4472, 0.6833, 1])  # along a line
SHORTEST, LONGEST = 4e-7, 0.02  # half a line, as a share of the box
LONGER = 30  # for a line on which most values are equal
LINES = 3  # must agree, as one may cross a jump
ATTEMPTS = 6  # lines, with those on which a function has no value
PLAIN = 1e3  # rounding units, which arithmetic may lose and the usual tolerances allow for
COARSEST = 1e-3  # of a function's variation; larger steps and ripples are its shape


class _Survey(NamedTuple):
    deviations: Array  # (ATTEMPTS, rows): NaN until a line has shown it
    line: Array
    reach: Array
    meter: Meter


def with_noise(task: Task, stream: Array, meter: Meter) -> tuple[Frame, Meter]:
    """The task's frame with its `grains`. A level without noise costs one line of points."""
    grains = list(task.frame.grains)
    for player in task:
        if not player.exact:
            grains[player.level], meter = _grain(player, stream, meter)
    return task.frame._replace(grains=(grains[0], grains[1])), meter


def _grain(player: Player, stream: Array, meter: Meter) -> tuple[Array, Meter]:
    """Twice the standard deviation of the noisiest function, scaled; or 0."""
    boxes, shortest = player.frame.boxes, jnp.asarray(max(SHORTEST, 4e2 * eps()))
    widths, n = player.frame.widths, boxes[0].width.size
    # A narrow box far from zero has a coarse grid of numbers.
    grid = jnp.max(finite(jnp.abs(jnp.concatenate([box.origin for box in boxes])) / widths))

    def look(survey: _Survey) -> _Survey:
        draw = randomness.uniform(randomness.fork(stream, survey.line), (2, widths.size))
        points = 0.1 + 0.8 * draw[0] + survey.reach * PLACES[:, None] * (2 * draw[1] - 1)
        yes = jnp.ones((), bool)
        values, meter = evaluate(player, points[:, :n], points[:, n:], yes, survey.meter)
        flat = 2 * jnp.sum(values[1:] == values[:-1], axis=0) >= PLACES.size
        last = survey.reach * LONGER > LONGEST
        found = jnp.where(flat, jnp.where(last, 0, jnp.nan), _deviation(values, grid))
        known = survey.deviations[survey.line]
        known = jnp.where(jnp.isnan(known), found, known)
        again = jnp.any(flat & jnp.isnan(known))
        reach = jnp.where(again, LONGER * survey.reach, shortest)
        return _Survey(
            survey.deviations.at[survey.line].set(known), survey.line + ~again, reach, meter
        )

    def unfinished(survey: _Survey) -> Array:
        whole = jnp.all(jnp.isfinite(survey.deviations), axis=1)
        clean = jnp.any(jnp.all(survey.deviations == 0, axis=1) & (jnp.cumsum(whole) == 1))
        return ~clean & (jnp.sum(whole) < LINES) & (survey.line < ATTEMPTS) & ~survey.meter.refused

    blank = jnp.full((ATTEMPTS, player.outline.rows), jnp.nan, float)
    survey = lax.while_loop(unfinished, look, _Survey(blank, jnp.zeros((), int), shortest, meter))
    middle = jnp.nanquantile(survey.deviations, 0.5, axis=0, method="lower")
    return 2 * jnp.max(jnp.where(middle <= COARSEST, middle, 0)), survey.meter


def _deviation(values: Array, grid: Array) -> Array:
    """Of each column from a cubic. It is 0 if a parabola fits much worse: then it is a shape."""
    basis = np.linalg.qr(np.vander(PLACES, increasing=True))[0]
    squares = (basis.T @ (values - values[0])) ** 2
    parabola, cubic = (jnp.sqrt(jnp.mean(squares[terms:], axis=0)) for terms in (3, 4))
    rounding = PLAIN * eps() * (1 + grid + jnp.abs(values[0]))
    return jnp.where((cubic <= rounding) | (parabola > 4 * cubic), 0, parabola)
