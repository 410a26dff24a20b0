"""Optimal answers to one `xu` that are bad for the leader: Frank and Wolfe's method, uphill."""

from collections.abc import Iterator

import numpy as np

from bleaq_jax.follower.host import walk
from bleaq_jax.follower.host.pieces import Pieces
from bleaq_jax.numerics.host.simplex import Outcome

STEPS = 2  # from each start
REACH = 1e3  # times a variable's size: how far ties without an end are followed


def adverse_ties(
    pieces: Pieces, z: np.ndarray, tolerance: float, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """One is the very worst for a leader that is linear in the answer. Any other may be level at
    its best tie, so two more ascents start in opposite directions."""
    point, base, held = walk.optimal_face(pieces, z, tolerance)
    yield from _ascents(pieces, z, base, held, rng)
    if pieces.system.oracle.model.traits.multipliers:  # any limit that is reached may take a price
        yield from _ascents(
            pieces, z, walk.base_limits(pieces, z, True), pieces.zeros(point)[0], rng
        )


def _ascents(
    pieces: Pieces,
    z: np.ndarray,
    base: tuple[np.ndarray, np.ndarray],
    held: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    system, (low, high), start = pieces.system, base, np.pad(z, (0, pieces.size - z.size))
    own = slice(system.layout.n, system.layout.s.start)
    if not pieces.plain:
        low[system.y] = np.maximum(low[system.y], z[system.y] - REACH * (1 + np.abs(z[system.y])))
        high[system.y] = np.minimum(high[system.y], z[system.y] + REACH * (1 + np.abs(z[system.y])))

    def uphill(at: np.ndarray) -> np.ndarray:
        return np.nan_to_num(system.leader(at[: own.stop])[2][0], posinf=1, neginf=-1)

    chance = np.append(0 * z[system.layout.x], rng.normal(size=system.layout.m))
    for direction in [uphill(z)] if pieces.plain else [uphill(z), chance, -chance]:
        at = z
        for _ in range(1 if pieces.plain else STEPS):
            far = walk.furthest(pieces, start, (low, high), held, direction)
            if far.outcome == Outcome.UNBOUNDED and pieces.plain:
                yield np.full(z.size, np.inf)
            if far.outcome != Outcome.OPTIMAL:
                break
            yield (at + far.point.z[: z.size]) / 2  # a concave F peaks on the way
            yield (at := far.point.z[: z.size])
            direction = uphill(at)
