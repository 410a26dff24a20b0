"""Start regions for a compiled search, which measures everything by their width.

A bound of 1e12 may stand for none, or mean what it says. A region is narrowed to its variable's
size only if the level's own functions show that the rest of the box is worse.
"""

import numpy as np

from bleaq_jax.functions.extent import LOOSE, NONE
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.numerics.box import Box, box_of

ZOOM = 1e5  # the most by which a box below `NONE` is narrowed; beyond, a search would run away
BASES, DISTANCES = 3, 5  # points in the regions from which each variable moves out, and how far


def with_regions(oracle: Oracle) -> Model:
    model, (low, high) = oracle.model, oracle.bounds
    if not (np.isfinite(high - low) & (high - low > ZOOM)).any():
        return model
    regions = [_zoomed(box) for box in oracle.boxes]
    for level in (0, 1):  # the follower's is tested over the leader's, as that has turned out
        plain = box_of(model.sides[level].bounds, np)
        origin, width = regions[level].copy()
        narrowed = (plain.width > ZOOM) & (width < plain.width / LOOSE) & (width > 0)
        for i in np.flatnonzero(narrowed):
            narrowed[i] = _is_worse_outside(oracle, level, int(i), regions, plain)
        regions[level] = np.where(narrowed, [origin, width], [plain.origin, plain.width])
    upper, lower = (
        side._replace(region=tuple(region.astype(low.dtype)))
        for side, region in zip(model.sides, regions, strict=True)
    )
    return model._replace(upper=upper, lower=lower)


def _zoomed(box: Box) -> np.ndarray:
    """The origin and the width."""
    whole = box.high - box.low
    width = np.maximum(box.width, np.where(whole < NONE, whole / ZOOM, 0))
    origin = np.maximum(box.low, box.origin - (width - box.width) / 2)
    return np.array([np.minimum(origin, box.high - width), width])


def _is_worse_outside(
    oracle: Oracle, level: int, i: int, regions: list[np.ndarray], plain: Box
) -> bool:
    """Whether moving variable `i` far out always raises the objective or breaks a constraint."""
    rng, (origin, width) = np.random.default_rng(0), regions[level][:, i]
    places = [np.nan]
    for sign, end in ((-1, plain.origin[i]), (1, plain.origin[i] + plain.width[i])):
        if (room := sign * (end - origin)) > LOOSE * width:
            places += list(origin + sign * np.geomspace(LOOSE * width, room, DISTANCES))
    bases = (start + size * rng.uniform(size=(BASES, size.size)) for start, size in regions)
    points = [np.repeat(base, len(places), axis=0) for base in bases]
    moved = np.clip(np.tile(places, BASES), plain.low[i], plain.high[i])
    points[level][:, i] = np.where(np.isnan(moved), points[level][:, i], moved)
    outline = oracle.model.sides[level].formula.outline
    prices = np.zeros((len(moved), outline.m - points[1].shape[1]))
    xu, xl = (part.astype(plain.low.dtype) for part in (points[0], np.hstack([points[1], prices])))
    rows = oracle.values(level, xu, xl).reshape(BASES, len(places), -1)
    excess = np.maximum(rows[..., 1:], 0)
    excess[..., outline.inequalities :] = np.abs(rows[..., 1 + outline.inequalities :])
    breaks = (excess[:, 1:] > excess[:, :1]).any(axis=-1)
    return bool((breaks | ~(rows[:, 1:, 0] <= rows[:, :1, 0])).all())
