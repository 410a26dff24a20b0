"""The whole-number points of a box."""

import math

import numpy as np

MOST_EXCHANGES = 400  # in one neighbourhood; beyond, a random few
OPEN_REACH = 16  # without a bound, the longest move is this or the entry itself


def count(low: np.ndarray, high: np.ndarray) -> float:
    sizes = high - low + 1
    return math.prod(map(int, sizes)) if np.isfinite(sizes).all() else math.inf


def points(low: np.ndarray, high: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Those with these numbers, which run from 0 to `count`."""
    sizes = (high - low + 1).astype(np.int64)
    return low + numbers[:, None] // np.cumprod(np.append(1, sizes[:-1])) % sizes


def neighbours(
    x: np.ndarray, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Moves of one entry by a power of two, and then of two entries by 1 each."""
    reach = np.where(np.isfinite(high - low), high - low, np.maximum(np.abs(x), OPEN_REACH))
    lengths = 2.0 ** np.arange(max(1, int(reach.max()).bit_length()))
    singles = np.vstack([sign * k * np.eye(x.size) for k in lengths for sign in (1, -1)])
    singles = singles[((x + singles >= low) & (x + singles <= high)).all(axis=1)]
    units = singles[np.abs(singles).sum(axis=1) == 1]
    first, second = np.triu_indices(len(units), 1)
    chosen = rng.permutation(first.size)[:MOST_EXCHANGES]
    doubles = units[first[chosen]] + units[second[chosen]]
    return x + np.vstack([rng.permutation(singles), doubles[doubles.any(axis=1)]])
