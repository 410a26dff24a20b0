"""Linear operations on intervals, whose extra last axis they leave alone."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from bleaq_jax.functions.convexity.intervals import (
    WHOLE,
    Interval,
    contracted,
    hull,
    hull_along,
    is_traced,
    jointly,
    where,
    xp,
)
from bleaq_jax.functions.convexity.terms import Map
from bleaq_jax.functions.tapes import MODES


def _broadcast(x: list[Any], p: Any) -> Any:
    new = tuple(set(range(len(p["shape"]))) - set(p["broadcast_dimensions"]))
    return xp.broadcast_to(xp.expand_dims(x[0], new), (*p["shape"], x[0].shape[-1]))


def _reshape(x: list[Any], p: Any) -> Any:
    ordered = x[0].transpose(*p["dimensions"], x[0].ndim - 1) if p["dimensions"] else x[0]
    return ordered.reshape(*p["new_sizes"], x[0].shape[-1])


def _slice(x: list[Any], p: Any) -> Any:
    starts = p["start_indices"]
    return x[0][tuple(map(slice, starts, p["limit_indices"], p["strides"] or [1] * len(starts)))]


def _pad(x: list[Any], p: Any) -> Any:
    found = x[0]
    for axis, (before, after, between) in enumerate(p["padding_config"]):
        size = found.shape[axis]
        at = np.arange(-before, size + max(size - 1, 0) * between + after)
        own = (at >= 0) & (at % (between + 1) == 0) & (at // (between + 1) < size)
        fill = xp.broadcast_to(x[1], (*found.shape[:axis], 1, *found.shape[axis + 1 :]))
        places = np.where(own, at // (between + 1), size)
        found = xp.take(xp.concatenate([found, fill], axis), places, axis)
    return found


def _cumsum(x: list[Any], p: Any) -> Any:
    flipped = (p["axis"],) * p["reverse"]
    return xp.flip(xp.cumsum(xp.flip(x[0], flipped), p["axis"]), flipped)


def _split(x: list[Any], p: Any) -> Any:
    return xp.split(x[0], np.cumsum(p["sizes"])[:-1].tolist(), p["axis"])[p["output"]]


# No coefficient of these is negative, so they act on each end. All but the sums only move numbers.
SUMS = ("reduce_sum", "cumsum")
RISING: dict[str, Callable[[list[Any], Any], Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "split": _split,
    "squeeze": lambda x, p: x[0].squeeze(tuple(p["dimensions"])),
    "transpose": lambda x, p: x[0].transpose(*p["permutation"], x[0].ndim - 1),
    "rev": lambda x, p: xp.flip(x[0], tuple(p["dimensions"])),
    "tile": lambda x, p: xp.tile(x[0], (*p["reps"], 1)),
    "concatenate": lambda x, p: xp.concatenate(x, p["dimension"]),
    "stack": lambda x, p: xp.stack(x, p["axis"]),
    "unstack": lambda x, p: xp.take(x[0], p["output"], p["axis"]),
    "reduce_sum": lambda x, p: x[0].sum(tuple(p["axes"])),
    "cumsum": _cumsum,
}


def product_with(matrix: Interval, dimensions: Any, on_the_left: bool) -> Map:
    """`dot_general`, with one of its two arguments given."""

    def product(a: Any, b: Any) -> Any:
        (a, batch, rows), (b, _, columns) = map(stacked, (a, b), *dimensions)
        found = xp.matmul(xp.swapaxes(a, 1, 2), b).reshape(*batch, *rows, *columns)
        return found if on_the_left else xp.moveaxis(found, len(batch) + len(rows) - 1, -1)

    return lambda x: contracted(product, *((matrix, x[0]) if on_the_left else (x[0], matrix)))


def stacked(array: Any, summed: Any, batch: Any) -> tuple[Any, list[int], list[int]]:
    """With three axes: the batch, the summed and the free. Then the first and last as shapes."""
    groups = batch, summed, [i for i in range(array.ndim) if i not in (*summed, *batch)]
    shapes = [[array.shape[i] for i in group] for group in groups]
    ordered = xp.transpose(array, [i for group in groups for i in group])
    return ordered.reshape([math.prod(shape) for shape in shapes]), shapes[0], shapes[2]


def places(shape: Any, windows: Any, starts: Interval, numbers: Any, mode: Any) -> tuple[Any, Any]:
    """For each entry of a gather's result or a scatter's updates, whose shape is `windows`: its
    flat index in an array of this `shape`, and whether it has one. None if they are not known."""
    if not starts.is_point:
        return None, None
    window_axes, dropped, indexed, batched, batched_starts = numbers
    grid = np.indices(windows, sparse=True)
    batch = [grid[i] for i in range(len(windows)) if i not in window_axes]
    kept = [axis for axis in range(len(shape)) if axis not in (*dropped, *batched)]
    window = dict(zip(kept, window_axes, strict=True))
    flat, inside = np.zeros(windows, int), np.ones(windows, bool)
    for axis, size in enumerate(shape):
        at = grid[window[axis]] if axis in window else 0
        if axis in batched:
            at = batch[batched_starts[batched.index(axis)]]
        if axis in indexed:
            start = xp.asarray(starts.lo)[(*batch, indexed.index(axis))]
            clipped = xp.clip(start, 0, size - (windows[window[axis]] if axis in window else 1))
            at = at + clipped.astype(int)
            inside = inside & ((clipped == start) | (mode == MODES.CLIP))
        flat = flat * size + at
    return flat, inside


def gather(windows: Any, flat: Any, inside: Any) -> Map:
    def linear(x: list[Interval]) -> Interval:
        rows = _rows(x[0])
        if flat is None:
            return hull_along(rows, 0).spread((*windows, rows.lo.shape[-1]))
        found = rows.map(lambda end: xp.take(end, flat, 0))
        if is_traced(inside) and found.is_point:  # so that indices stay known
            return Interval(xp.where(inside[..., None], found.lo, np.nan))
        return (
            found
            if not is_traced(inside) and inside.all()
            else where(inside[..., None], found, WHOLE)
        )

    return linear


def scatter(flat: Any, inside: Any, adds: bool) -> Map:
    def linear(x: list[Interval]) -> Interval:
        old, new = map(_rows, x)
        if flat is None and adds:
            below, above = xp.minimum(new.lo, 0.0), xp.maximum(new.hi, 0.0)
            found = old + Interval(below.sum(0), above.sum(0))
        elif flat is None:
            found = hull([old, hull_along(new, 0)])
        else:
            targets = xp.where(inside, flat, len(old.lo)).ravel()
            sums = new.map(lambda end: _summed(end, targets, len(old.lo)))
            writers = _summed(np.ones((targets.size, 1)), targets, len(old.lo))
            found = old + sums if adds else where(writers == 0, old, sums)
            if not adds and (is_traced(writers) or writers.max(initial=0) > 1):
                found = where(writers > 1, hull_along(new, 0), found)  # any of them may win
        return jointly(lambda ends: ends[0].reshape(x[0].lo.shape), [found])

    return linear


def _rows(x: Interval) -> Interval:
    return x.map(lambda end: end.reshape(-1, end.shape[-1]))


def _summed(rows: Any, targets: Any, size: int) -> Any:
    if is_traced(rows, targets):
        return jnp.zeros((size + 1, rows.shape[1])).at[targets].add(rows)[:size]
    found = np.zeros((size + 1, rows.shape[1]))
    np.add.at(found, targets, rows)
    return found[:size]
