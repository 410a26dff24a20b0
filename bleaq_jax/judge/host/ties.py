"""The one test on the host of whether an answer is as good for the follower as its best.

Only what differs between the two counts: the terms of the variables that differ, and the change in
the slopes, by which an error in `xu` or a smooth minimum shows. So a constant, or a penalty that
both answers pay, makes no tie beyond its rounding.
"""

import numpy as np

from bleaq_jax.judge.host.leeway import SOLVED, Leeway
from bleaq_jax.judge.host.terms import NUDGE, PROBES, ROUNDING, Rows
from bleaq_jax.numerics import tolerances

VISIBLE = 5 * tolerances.NEGLIGIBLE  # of 1 + |f|: no error of our own excuses a larger gap
DOUBTFUL = 1e-4  # of f's variation: only a tolerance does


def ties(
    f: Rows, xu: np.ndarray, xl: np.ndarray, costs: np.ndarray, best: int, leeway: Leeway
) -> np.ndarray:
    """Which rows of `xl`, where f has these `costs`, are no worse than the `best` of them."""
    gaps, size = costs - costs[best], 1 + abs(costs[best])
    tied = gaps <= ROUNDING * abs(costs[best])
    most = max(DOUBTFUL * f.variation[0], leeway.tolerance * size, tolerances.NEGLIGIBLE)
    if (lanes := np.flatnonzero(~tied & np.isfinite(gaps) & (gaps <= most))).size:
        chosen = np.append(best, lanes)
        points = np.hstack([np.tile(xu, (chosen.size, 1)), xl[chosen]])
        own, differing, bend = _terms(f, points, costs[chosen, None], xu.size, leeway.tolerance > 0)
        error = leeway.share * bend + tolerances.EXACT * differing
        error = np.minimum(error, VISIBLE * size * min(1, leeway.share / SOLVED.share))
        granted = leeway.tolerance * np.minimum(differing + bend, size)
        rounding = ROUNDING * (abs(costs[best]) + own)
        tied[lanes] = gaps[lanes] <= rounding + np.maximum(error, granted)
    return tied


def _terms(
    f: Rows, points: np.ndarray, costs: np.ndarray, n: int, count_whole: bool
) -> tuple[np.ndarray, ...]:
    """For each point after the first: all the terms of both, those that differ, and the change in
    the slopes. Two points that are near are compared as if they were a unit apart."""
    inexact, best, moves = ~f.whole | count_whole, points[0], points[1:] - points[0]
    none, differ = np.zeros(len(moves)), (moves * inexact).any(axis=1)
    if f.opaque:
        return f.with_jumps(none), differ * f.variation, none

    def largest(slopes: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(slopes).max(axis=0) - ROUNDING * np.abs(at[:, 0]) / NUDGE, 0)

    def slopes(at: np.ndarray, values: np.ndarray, along: np.ndarray) -> np.ndarray:
        return np.array([f.slopes(at, values, along, probe)[:, 0] for probe in range(PROBES)])

    if f.summands:
        own = f.summands(points)[:, 0]
    else:
        own = largest(slopes(points, costs, f.inwards(points, np.abs(points))), costs)
        own = f.with_jumps(own) if f.jumps else own
    own, differing, bend = np.maximum(own[0], own[1:]), none, none
    if inexact.any():
        apart = np.abs(moves) / np.where(f.whole | (f.units == 0), 1, f.units)
        moves = moves / np.clip(apart.max(axis=1, keepdims=True), tolerances.SOLVED, 1)
        ends = np.vstack([best, np.clip(best + moves, f.low, f.high)])
        sizes = np.where(np.arange(best.size) < n, f.sizes(best), f.units)
        values, along = f.values(ends), f.inwards(best, sizes * inexact)
        both = slopes(ends, values, np.tile(along, (len(ends), 1)))
        bend = largest(both[:, 1:] - both[:, :1], np.nan_to_num(values[1:]))
    if differ.any():
        starts, values = np.tile(best, (len(moves), 1)), np.tile(costs[0], (len(moves), 1))
        differing = largest(slopes(starts, values, moves * inexact), values)
    if f.jumps:
        return own, np.minimum(differing, f.variation), np.minimum(bend, f.variation)
    return own, differing, bend
