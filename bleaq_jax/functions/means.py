"""Samples of a noisy level, and their means."""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.functions.oracle import WIDTHS, Oracle
from bleaq_jax.numerics import tolerances


class Mean(NamedTuple):
    rows: np.ndarray  # a level's, in the user's units; only the objective is noisy
    deviation: float  # of one sample of the objective
    error: float  # the standard error of its mean; never 0, and NaN without two samples


def samples(oracle: Oracle, level: int, xu: np.ndarray, xl: np.ndarray) -> np.ndarray:
    """As `Oracle.values`, with an `xu` for each point. That would pad a batch to twice its size."""
    widest = WIDTHS[-1]
    if not oracle.model.sides[level].formula.outline.batched:
        return oracle.values(level, xu, xl)
    cuts = range(len(xl) // widest * widest or widest // 4, len(xl), widest // 4)
    parts = zip(np.split(xu, cuts), np.split(xl, cuts), strict=True)
    return np.vstack([oracle.values(level, *part) for part in parts])


def repeated(oracle: Oracle, level: int, xu: Any, xl: Any, count: int) -> np.ndarray:
    """Samples (points, count, rows) at each pair; just one if the level has no noise."""
    count = count if oracle.model.sides[level].formula.tape.noisy else 1
    rows = samples(oracle, level, np.repeat(xu, count, axis=0), np.repeat(xl, count, axis=0))
    return rows.reshape(len(xl), count, -1)


def mean_of(rows: np.ndarray) -> Mean:
    """Of samples (count, rows) at one point. Those that failed are left out."""
    good = rows[np.isfinite(rows[:, 0])]
    if len(good) < 2:
        return Mean((good if len(good) else rows)[0], np.nan, np.nan)
    mean, deviation = good[:, 0].mean(), good[:, 0].std(ddof=1)
    error = max(
        deviation / np.sqrt(len(good)), tolerances.SOLVED * abs(mean), tolerances.NIL() ** 0.5
    )
    return Mean(np.append(mean, good[0, 1:]), deviation, error)


def mean_at(oracle: Oracle, level: int, xu: np.ndarray, xl: np.ndarray, count: int) -> Mean:
    """From fresh samples. The error is 0 at a level without noise."""
    rows = repeated(oracle, level, xu[None], xl[None], count)[0]
    return (
        mean_of(rows) if oracle.model.sides[level].formula.tape.noisy else Mean(rows[0], 0.0, 0.0)
    )
