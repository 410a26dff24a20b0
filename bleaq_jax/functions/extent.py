"""How large the variables really are, where their bounds are infinite or only stand for that.

A linear row implies bounds. Beyond that, a variable matters where its term in some relation is as
large as the others, so the median of those places is its size. Both follow a change of units.
"""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.box import START_REACH, Box, box_of
from bleaq_jax.numerics.host import duality

WIDE = 1e3  # a narrower box is taken at its word
FAR = 1e9  # up to here, the leader's starts cover a box that is far wider than its variable
NONE = 1e12  # from here on, a bound stands for infinity unless the variable is known to be as large
LOOSE = 1e2  # times a variable's size: a bound further out says nothing on that size
ROUNDS = 10  # in which sizes pass from variable to variable


class Relations(NamedTuple):
    """Constraints and the follower's stationarity, linearised in `xu`, `xl` and any slacks."""

    slopes: np.ndarray  # (rows, variables)
    offset: np.ndarray
    is_linear: np.ndarray  # a constraint whose linearisation is exact
    is_equality: np.ndarray
    is_followers: np.ndarray
    objectives: list[tuple[np.ndarray, float]]  # the slopes and the value of each


class Extent(NamedTuple):
    """Each array covers `xu`, then `xl`."""

    boxes: tuple[Box, Box]  # with the regions in which searches start
    units: np.ndarray
    low: np.ndarray  # the bounds, without the distant ones of `xl` that can never hold
    high: np.ndarray


def is_wide(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return high - low > WIDE


def as_given(low: np.ndarray, high: np.ndarray, n: int) -> Extent:
    box = box_of((low, high), np)
    return Extent(_split(box, n), _units(box.width), low, high)


def measured(
    low: np.ndarray, high: np.ndarray, n: int, whole: np.ndarray, relations: Relations
) -> Extent:
    wide, given = is_wide(low, high) & ~whole, (low, high)
    low = np.where(wide & (low <= -tolerances.NO_BOUND), -np.inf, low)
    high = np.where(wide & (high >= tolerances.NO_BOUND), np.inf, high)
    floor, ceiling = _implied(relations, relations.is_linear, low, high)
    if not (floor <= ceiling).all():  # the search will find what stands in the way
        floor, ceiling = low, high
    pinned = ~(ceiling - floor > tolerances.ACTIVE * np.minimum(np.abs(floor), np.abs(ceiling)))
    floor, ceiling = np.where(pinned, low, floor), np.where(pinned, high, ceiling)
    most = np.maximum(np.abs(floor), np.abs(ceiling))
    sizes = _balanced(relations.slopes, relations.offset, np.where(wide, np.nan, most), most)
    if np.isnan(sizes).any():  # an objective's constant says less, so it comes last
        slopes, values = zip(*relations.objectives, strict=True)
        together = np.vstack([relations.slopes, *slopes]), np.append(relations.offset, values)
        sizes = _balanced(*together, sizes, most)

    reach = np.where(np.isnan(sizes), START_REACH, 3 * sizes)
    reach = np.where((reach > START_REACH / 10) & (reach < START_REACH * 10), START_REACH, reach)
    far = np.maximum(np.where(np.arange(low.size) < n, FAR, WIDE), LOOSE * reach)
    far = np.where(np.isnan(sizes), NONE, far)
    open_low, open_high = wide & (floor <= -far), wide & (ceiling >= far)
    start = np.where(open_low, -np.inf, np.where(wide, floor, low))
    end = np.where(open_high, np.inf, np.where(wide, ceiling, high))
    box = box_of((start, end), np, reach)._replace(low=given[0], high=given[1])

    units = np.where(box.width > LOOSE * reach, reach, box.width) / 4
    units = np.where(wide & (units > 0), units, _units(box.width))
    return Extent(_split(box, n), units, *_without_idle(relations, low, high, n, units))


def _without_idle(
    relations: Relations, low: np.ndarray, high: np.ndarray, n: int, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A distant bound that the follower's own rows keep out of reach would only cost digits."""
    distant = np.where(np.arange(low.size) < n, np.inf, LOOSE * units)
    opened = np.where(low < -distant, -np.inf, low), np.where(high > distant, np.inf, high)
    floor, ceiling = _implied(relations, relations.is_linear & relations.is_followers, *opened)
    return np.where(floor > low, opened[0], low), np.where(ceiling < high, opened[1], high)


def _implied(
    relations: Relations, chosen: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    chosen = chosen & np.isfinite(relations.offset)
    slacks, limit = np.full(relations.slopes.shape[1] - low.size, np.inf), -relations.offset[chosen]
    floor, ceiling = duality.implied_bounds(
        relations.slopes[chosen],
        np.concatenate([low, -slacks, np.where(relations.is_equality[chosen], limit, -np.inf)]),
        np.concatenate([high, slacks, limit]),
    )
    return floor[: low.size], ceiling[: low.size]


def _balanced(slopes: Any, offset: Any, sizes: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Each variable's size, or NaN where no relation tells."""
    slopes = slopes[:, : most.size]
    rows, columns = np.nonzero(np.isfinite(slopes) & (slopes != 0))
    slopes, sizes = np.abs(slopes[rows, columns]), sizes.copy()
    constants = np.where(np.isfinite(offset), np.abs(offset), 0)
    for _ in range(ROUNDS):
        known = np.bincount(rows, slopes * np.nan_to_num(sizes[columns]), constants.size)
        places = (constants + known)[rows] / slopes
        told = np.isnan(sizes[columns]) & (places > 0)
        if not told.any():
            break
        order = np.lexsort((places[told], columns[told]))
        named, first, counts = np.unique(
            columns[told][order], return_index=True, return_counts=True
        )
        sizes[named] = np.minimum(places[told][order][first + (counts - 1) // 2], most[named])
    return sizes


def _units(width: np.ndarray) -> np.ndarray:
    """Where nothing else is known, halfway between the box's word and 1."""
    return np.minimum(width, np.sqrt(width))


def _split(box: Box, n: int) -> tuple[Box, Box]:
    return Box(*(part[:n] for part in box)), Box(*(part[n:] for part in box))
