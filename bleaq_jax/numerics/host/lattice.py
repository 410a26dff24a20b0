"""The whole-number points of a box."""

import math
from fractions import Fraction

import numpy as np

MOST_EXCHANGES = 400  # in one neighbourhood; beyond, a random few
MOST_STEPS = 10**6  # of a grain in one number; with more, any numbers would seem to have one
OPEN_REACH = 16  # without a bound, the longest move is this or the entry itself


def count(low: np.ndarray, high: np.ndarray) -> float:
    sizes = high - low + 1
    return math.prod(map(int, sizes)) if np.isfinite(sizes).all() else math.inf


def grain(numbers: np.ndarray) -> float:
    """The largest step of which all are multiples, up to their rounding; or 0 if there is none."""
    sizes = np.unique(np.abs(numbers[numbers != 0]))
    if not sizes.size:
        return 0.0
    parts = 1  # of the least
    for ratio in sizes / sizes[0]:
        if ratio * parts != round(ratio * parts):
            parts = math.lcm(parts, Fraction(ratio).limit_denominator(MOST_STEPS).denominator)
        if ratio * parts > MOST_STEPS:
            return 0.0
    counts = sizes / sizes[0] * parts
    if (np.abs(counts - np.round(counts)) > 4 * np.finfo(float).eps * counts).any():
        return 0.0
    return float(sizes[0] / parts)


def rounded_down(x: np.ndarray, steps: np.ndarray, slack: float = 1e-6) -> np.ndarray:
    """To a multiple of each step that is not 0. `slack` of a step is taken for rounding."""
    return np.where(steps > 0, steps * np.floor(x / np.where(steps > 0, steps, 1) + slack), x)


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
