"""Start regions for a compiled search, which measures everything by their width.

A bound of 1e12 may stand for none, or mean what it says. A region is narrowed towards its
variable's size only as far as the level's own functions show that the rest of the box is worse.
"""

from typing import Any

import numpy as np

from bleaq_jax.functions.extent import LOOSE, NONE
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.numerics.box import Box, box_of

ZOOM = 1e5  # the most by which a box below `NONE` is narrowed; beyond, a search would run away
BASES = 3  # points in the regions, from which each variable moves out by decades


def may_be_too_wide(bounds: tuple[Any, Any]) -> bool:
    width = np.asarray(bounds[1]) - np.asarray(bounds[0])
    return bool((np.isfinite(width) & (width > ZOOM)).any())


def with_regions(oracle: Oracle) -> Model:
    model, (low, high) = oracle.model, oracle.bounds
    if not may_be_too_wide((low, high)):
        return model
    regions = [_zoomed(box) for box in oracle.boxes]
    for level in (0, 1):  # the follower's is tested over the leader's, as that has turned out
        plain = box_of(model.sides[level].bounds, np)
        origin, width = regions[level].copy()
        for i in np.flatnonzero(_narrows(width, plain)):
            best = origin[i] + 10 * (
                _best_places(oracle, level, int(i), regions, plain) - origin[i]
            )
            ends = np.clip([*best, origin[i], origin[i] + width[i]], plain.low[i], plain.high[i])
            origin[i], width[i] = ends.min(), np.ptp(ends)
        narrowed = _narrows(width, plain)
        regions[level] = np.where(narrowed, [origin, width], [plain.origin, plain.width])
    upper, lower = (
        side._replace(region=tuple(region.astype(low.dtype)))
        for side, region in zip(model.sides, regions, strict=True)
    )
    return model._replace(upper=upper, lower=lower)


def _narrows(width: np.ndarray, plain: Box) -> np.ndarray:
    return (plain.width > ZOOM) & (width < plain.width / LOOSE) & (width > 0)


def _zoomed(box: Box) -> np.ndarray:
    """The origin and the width."""
    whole = box.high - box.low
    width = np.maximum(box.width, np.where(whole < NONE, whole / ZOOM, 0))
    origin = np.maximum(box.low, box.origin - (width - box.width) / 2)
    return np.array([np.minimum(origin, box.high - width), width])


def _best_places(oracle: Oracle, level: int, i: int, regions: list[np.ndarray], plain: Box) -> Any:
    """For variable `i`, outside its region: those that no other place beats, from some base."""
    rng, (origin, width) = np.random.default_rng(0), regions[level][:, i]
    places = [np.nan]  # as in the base
    for sign, end in ((-1, plain.origin[i]), (1, plain.origin[i] + plain.width[i])):
        if (room := sign * (end - origin)) > 10 * width:
            places += list(
                origin + sign * np.geomspace(10 * width, room, int(np.log10(room / width)) + 1)
            )
    bases = (start + size * rng.uniform(size=(BASES, size.size)) for start, size in regions)
    points = [np.repeat(base, len(places), axis=0) for base in bases]
    moved = np.clip(np.tile(places, BASES), plain.low[i], plain.high[i])
    points[level][:, i] = np.where(np.isnan(moved), points[level][:, i], moved)
    outline = oracle.model.sides[level].formula.outline
    prices = np.zeros((len(moved), outline.m - points[1].shape[1]))
    xu, xl = (part.astype(plain.low.dtype) for part in (points[0], np.hstack([points[1], prices])))
    rows = oracle.values(level, xu, xl).reshape(BASES, len(places), -1)
    excess = outline.excess(rows)
    ruled_out = (excess > excess[:, :1]).any(axis=-1) | np.isnan(rows[..., 0])
    values = np.where(ruled_out, np.inf, rows[..., 0])
    best = ((values == values.min(axis=1, keepdims=True)) & ~ruled_out).any(axis=0)
    return np.array(places[1:])[best[1:]]
