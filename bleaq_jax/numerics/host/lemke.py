"""Affine complementarity problems, by Lemke's pivots (Cottle, Pang and Stone, 1992, chapter 4).

They end at a solution of any monotone problem that has one, however degenerate it is.
"""

from collections.abc import Callable

import numpy as np

from bleaq_jax.numerics import tolerances

PIVOTS = 20  # for each variable


def solve(
    matrix: np.ndarray,
    offset: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    halted: Callable[[], object],
) -> np.ndarray:
    """The `w` in the box that is complementary to `matrix @ w + offset`; NaN if none is found."""
    low, high = box
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    origin = np.where(has_low, low, np.where(has_high, high, 0))
    # Each variable rises or falls from the origin, or both. A second bound gets a multiplier.
    rising, falling = np.flatnonzero(has_low & (low < high) | ~has_high), np.flatnonzero(~has_low)
    ways = np.eye(low.size)[:, np.append(rising, falling)]
    ways[:, rising.size :] *= -1
    capped = has_low & has_high & (low < high)
    caps = ways[capped]
    square = np.block([[ways.T @ matrix @ ways, caps.T], [-caps, np.zeros((len(caps),) * 2)]])
    side = np.append((matrix @ origin + offset) @ ways, (high - low)[capped])
    found = _standard(square, side, halted)
    return origin + ways @ found[: ways.shape[1]]


def _standard(matrix: np.ndarray, offset: np.ndarray, halted: Callable[[], object]) -> np.ndarray:
    """A `z` >= 0 that is orthogonal to `matrix @ z + offset` >= 0."""
    size = offset.size
    if (offset >= 0).all():
        return np.zeros(size)
    cover = 1 + np.arange(size) * 0.618 % 1  # uneven, so that few ratios tie
    table = np.column_stack([np.eye(size), -matrix, -cover, offset])
    basis, artificial = np.arange(size), 2 * size
    row = first = int(np.argmin(offset / cover))
    entering = artificial
    for _ in range(PIVOTS * size):
        pivot = table[row] / table[row, entering]
        table -= np.outer(table[:, entering], pivot)
        table[row], leaving, basis[row] = pivot, basis[row], entering
        if leaving == artificial or table[first, -1] <= tolerances.EXACT / 10:
            found = np.zeros(artificial + 1)
            found[basis] = table[:, -1]
            return found[size:artificial]
        entering = (leaving + size) % (2 * size)
        column = table[:, entering]
        blocking = np.flatnonzero(column > tolerances.DEPENDENT * np.abs(column).max())
        if not blocking.size or halted():
            break
        ratios = np.maximum(table[blocking, -1], 0) / column[blocking]
        tied = blocking[ratios <= ratios.min() * (1 + tolerances.EXACT)]
        row = first if first in tied else int(tied[np.argmax(column[tied])])
    return np.full(size, np.nan)
