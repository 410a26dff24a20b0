"""The geometry of a front. Points are rows of objectives to minimise, scaled to span 0 to 1."""

from typing import Any

import numpy as np

APART = 1e-6  # closer points are one
RELAXATIONS = 12  # steps of Lloyd's method


def undominated(points: np.ndarray) -> np.ndarray:
    """A mask. Of equal points it keeps the first."""
    import moocore

    return moocore.is_nondominated(points, keep_weakly=False)


def lead(new: np.ndarray, old: np.ndarray) -> float:
    """By how much the `old` points must improve in every objective to match all the `new`."""
    import moocore

    return float(moocore.epsilon_additive(old, ref=new))


def spacing(count: int, objectives: int) -> float:
    """Between neighbours, if so many points cover a flat front."""
    return 2**0.5 / max(count ** (1 / (objectives - 1)) - 1, 1) / (1 + (objectives > 2) / 2)


def flattened(points: np.ndarray) -> np.ndarray:
    """As seen along the diagonal. From there no point of a front hides another."""
    return points - points.mean(axis=-1, keepdims=True)


def nearest(points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance of each point from the nearest of the others, and which that is."""
    from scipy.spatial import KDTree

    return KDTree(among).query(points)


def ends(points: np.ndarray) -> np.ndarray:
    """The indices of the best in each objective, and then of the worst."""
    return np.array(list(dict.fromkeys([*points.argmin(axis=0), *points.argmax(axis=0)])))


def thinned(points: np.ndarray, most: int) -> np.ndarray:
    """The indices of the ends, and of the best point in each cell of a grid."""
    order, cell = np.argsort(points.sum(axis=1), kind="stable"), 1 / most
    while True:
        cells = np.floor(points[order] / cell) @ np.pi ** np.arange(points.shape[1])
        kept = order[np.unique(cells, return_index=True)[1]]
        if kept.size <= most:
            return np.union1d(kept, ends(points))
        cell *= 1.3


def between(points: np.ndarray, count: int, least: float, rng: np.random.Generator) -> Any:
    """Random places between points that are neighbours in some objective and more than `least`
    apart: the two indices, and the share of the way from the first to the second."""
    order = np.argsort(points, axis=0)
    first, second = order[:-1].ravel(), order[1:].ravel()
    lengths = np.linalg.norm(points[second] - points[first], axis=1)
    weights = np.where(lengths > least, lengths, 0)
    if not weights.any():
        return first[:0], second[:0], np.zeros((0, 1))
    pairs = rng.choice(first.size, count, p=weights / weights.sum())
    return first[pairs], second[pairs], rng.uniform(size=(count, 1))


def farthest_first(points: np.ndarray, count: int, first: Any = ()) -> list[int]:
    """Up to `count` indices of distinct points: the `first`, and then always the most remote."""
    chosen, distance, queue = list[int](), np.full(len(points), np.inf), list(first)
    while len(chosen) < count and distance.max(initial=0) > APART:
        index = int(queue.pop(0) if queue else distance.argmax())
        if distance[index] > APART:
            chosen.append(index)
            distance = np.minimum(distance, np.linalg.norm(points - points[index], axis=1))
    return chosen


def evenly(points: np.ndarray, count: int) -> np.ndarray:
    """At most `count` places on the front that these points trace, its ends among them."""
    if len(points) <= count:
        return points
    return (_along_curve if points.shape[1] == 2 else _over_surface)(points, count)


def _along_curve(points: np.ndarray, count: int) -> np.ndarray:
    """At equal steps of its length, in which a break counts as one step."""
    points = points[np.argsort(points[:, 0])]
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    longest = np.sort(lengths)[::-1]
    # For each number of breaks, the step that the rest would need. The least is the consistent one.
    step = (np.cumsum(longest[::-1])[::-1][: count - 1] / np.arange(count - 1, 0, -1)).min()
    way = np.append(0, np.cumsum(np.minimum(lengths, step)))
    places = np.linspace(0, way[-1], count)
    edge = np.minimum(np.searchsorted(way, places, "right") - 1, lengths.size - 1)
    share = (places - way[edge]) / np.maximum(way[edge + 1] - way[edge], np.finfo(float).tiny)
    share = np.where(lengths[edge] > step, np.floor(share + 0.5), share)[:, None]
    return (1 - share) * points[edge] + share * points[edge + 1]


def _over_surface(points: np.ndarray, count: int) -> np.ndarray:
    """By Lloyd's method, with the ends held."""
    held = ends(points)
    centres = points[farthest_first(points, count, held)]
    for _ in range(RELAXATIONS):
        owners, sums = nearest(points, centres)[1], np.zeros_like(centres)
        np.add.at(sums, owners, points)
        sizes = np.bincount(owners, minlength=len(centres))[:, None]
        moves = (sizes > 0) & (np.arange(len(centres)) >= held.size)[:, None]
        centres = np.where(moves, sums / np.maximum(sizes, 1), centres)
    return points[farthest_first(points, count, nearest(centres, points)[1])]
